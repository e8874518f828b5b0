"""Compare a faster way of computing with the eager one, and say why it cannot be used."""

from collections.abc import Sequence

import torch
from torch import Tensor


@torch.no_grad()
def distance(ours: Sequence[Tensor], reference: Sequence[Tensor]) -> float:
    """The norm of the difference between two lists of tensors, over that of the reference.

    Values that are not finite agree if they stand in the same places. Otherwise it is infinite.
    """
    a, b = (torch.cat([one.flatten().float() for one in side]) for side in (ours, reference))
    if not a.isfinite().equal(finite := b.isfinite()):
        return torch.inf
    sizes = (torch.linalg.vector_norm(one.where(finite, 0)) for one in (a - b, b))
    return float(next(sizes)) / max(float(next(sizes)), 1e-30)


def in_one_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
