"""Run a network's repeated blocks through `torch.compile`, where that pays and changes nothing.

A block compiles in a fraction of a whole network's time, and networks of any depth share it.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from distdiff.config.schema import RuntimeConfig
from distdiff.errors import warn
from distdiff.runtime.agreement import distance, in_one_line
from distdiff.runtime.hardware import full_precision

Forward = TypeVar("Forward", bound=Callable[..., Any])
MOST_SHAPES = 256  # each is compiled once; torch would give up after eight
# Assumed: compiling takes half a minute and halves the time, and eager blocks reach 20 TFLOPS.
WORTH_COMPILING = 1.2e15
_TOLERANCE = 0.03  # fused kernels round less often, which shows in half precision
_WANTED = ContextVar("compiled_blocks", default=False)
_VERDICTS: WeakKeyDictionary[nn.Module, dict[tuple, bool | str]] = WeakKeyDictionary()


@contextmanager
def compiling(wanted: bool) -> Iterator[None]:
    token = _WANTED.set(wanted)
    try:
        yield
    finally:
        _WANTED.reset(token)


def compiled_blocks(
    runtime: RuntimeConfig, device: torch.device, flops: float
) -> AbstractContextManager[None]:
    """Compile the blocks within, if that is asked for, or if so much work on a GPU pays for it."""
    pays = device.type == "cuda" and flops >= WORTH_COMPILING
    return compiling(pays if runtime.compile == "auto" else runtime.compile)


def compile_verdict(network: nn.Module) -> bool | str:
    """Whether any block of the network has run compiled, or why one could not."""
    verdicts = [one for part in network.modules() for one in _VERDICTS.get(part, {}).values()]
    return next((one for one in verdicts if one is not True), bool(verdicts))


@cache
def _compiled(forward: Callable) -> Callable:
    # With torch's own random numbers, dropout has the masks that it would have eagerly.
    compiled = torch.compile(forward, dynamic=False, options={"fallback_random": True})
    return torch._dynamo.config.patch(cache_size_limit=MOST_SHAPES)(compiled)


def _results(forward: Callable, block: nn.Module, given: Any) -> list[list[Tensor]]:
    """A call's outputs, and its gradients if it has any. The random state is left as it was."""
    given = tree_map_only(Tensor, lambda x: x.detach().requires_grad_(x.requires_grad), given)
    inputs = [one for one in tree_leaves(given) if isinstance(one, Tensor)]
    with torch.random.fork_rng([inputs[0].device] if inputs[0].is_cuda else []):
        outputs = tree_leaves(forward(block, *given[0], **given[1]))
    if not (moved := [one for one in outputs if one.requires_grad]):
        return [outputs]
    sources = [one for one in (*inputs, *block.parameters()) if one.requires_grad]
    # Any direction serves, except a constant one, to which a normalised output is blind.
    towards = [torch.arange(x.numel(), device=x.device).sin().view(x.shape).to(x) for x in moved]
    with full_precision(inputs[0]):
        gradients = torch.autograd.grad(moved, sources, towards, materialize_grads=True)
    return [[one.detach() for one in outputs], list(gradients)]


def _checked(forward: Callable, block: nn.Module, given: Any) -> bool | str:
    eager = _results(forward, block, given)
    try:
        apart = max(map(distance, _results(_compiled(forward), block, given), eager))
    except Exception as error:  # such as a missing compiler
        reason = in_one_line(error)
    else:
        if apart <= _TOLERANCE:
            return True
        reason = f"A compiled block differs from the eager one by {apart:.2g}."
    warn(f"Blocks run without compiling. {reason}")
    return reason


def compilable(forward: Forward) -> Forward:
    """Mark a block's `forward`. Each shape of input is first checked against the eager call."""

    def described(value: object) -> object:
        if isinstance(value, Tensor):
            return value.shape, value.dtype, value.requires_grad
        return value

    @wraps(forward)
    def call(block: nn.Module, *arguments: Any, **options: Any) -> Any:
        if torch.compiler.is_compiling() or not _WANTED.get():
            return forward(block, *arguments, **options)
        given, verdicts = (arguments, options), _VERDICTS.setdefault(block, {})
        key = block.training, torch.is_grad_enabled(), *map(described, tree_leaves(given))
        if key not in verdicts and all(one is True for one in verdicts.values()):
            verdicts[key] = _checked(forward, block, given)
        chosen = _compiled(forward) if verdicts.get(key) is True else forward
        return chosen(block, *arguments, **options)

    return cast(Forward, call)
