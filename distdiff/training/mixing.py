"""How much of its tuning a prior keeps. Weights on the line between the two are also good ones."""

from collections.abc import Mapping

import torch
from torch import Tensor

from distdiff.data.windows import Windows
from distdiff.diffusion.objective import scale_free_loss
from distdiff.diffusion.sampling import Sampling
from distdiff.model.denoiser import Denoiser
from distdiff.runtime.ranks import Ranks

_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_ROWS = 2048
Weights = Mapping[str, Tensor]


def load_between(network: Denoiser, start: Weights, end: Weights, share: float) -> None:
    network.load_state_dict(
        {name: start[name].lerp(end[name].to(start[name]), share) for name in start}
    )


@torch.no_grad()
def mix_on_validation(
    sampling: Sampling, start: Weights, tuned: Weights, windows: Windows, ranks: Ranks
) -> float:
    """Load the mix with the least quantile loss, and return its share of the tuned weights."""
    network = sampling.network.eval()
    batches = list(sampling.chunks(windows, ranks.shard(windows.spread(_ROWS)), 1))
    losses = torch.zeros(len(_SHARES), dtype=torch.float64, device=windows.device)
    for index, share in enumerate(_SHARES):
        load_between(network, start, tuned, share)
        for batch in batches:
            losses[index] += scale_free_loss(network.condition(batch.history), batch).sum()
    share = _SHARES[int(ranks.sum(losses).argmin())]
    load_between(network, start, tuned, share)
    return share
