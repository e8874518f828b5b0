"""Tensors that depend only on shapes and settings, made once on each device."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")


def constant(make: Callable[P, T]) -> Callable[P, T]:
    """Making one in every step would cost operations, and copying a list would stall a GPU."""

    @lru_cache(maxsize=256)
    def kept(*arguments: object) -> T:
        with torch.inference_mode(False):
            return make(*arguments)  # type: ignore[arg-type, call-arg]

    @wraps(make)
    def get(*arguments: P.args, **_: P.kwargs) -> T:
        return make(*arguments, **_) if torch.compiler.is_compiling() else kept(*arguments)

    return get


@constant
def numbers(values: tuple[float, ...], device: torch.device) -> Tensor:
    return torch.tensor(values, device=device)
