"""Tensors that depend only on shapes and settings, made once on each device."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")
_HELD: ContextVar[list[object] | None] = ContextVar("held_constants", default=None)


def constant(make: Callable[P, T]) -> Callable[P, T]:
    """Making one in every step would cost operations, and copying a list would stall a GPU."""

    @lru_cache(maxsize=256)
    def kept(*arguments: object) -> T:
        with torch.inference_mode(False):
            return make(*arguments)  # type: ignore[arg-type, call-arg]

    @wraps(make)
    def get(*arguments: P.args, **_: P.kwargs) -> T:
        if torch.compiler.is_compiling():
            return make(*arguments, **_)
        value = kept(*arguments)
        if (held := _HELD.get()) is not None:
            held.append(value)
        return value

    return get


@contextmanager
def held_constants() -> Iterator[list[object]]:
    """Collect the constants that are used within."""
    held: list[object] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


@constant
def numbers(values: tuple[float, ...], device: torch.device) -> Tensor:
    return torch.tensor(values, device=device)
