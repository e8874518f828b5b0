"""What a call of a method takes, as torch counts it on the CPU, and so on every machine alike.

Budgets and chunk sizes follow from these counts, and never from clocks.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode, sdpa_flop_count

from distdiff.data.batch import Batch, History
from distdiff.diffusion.condition import Condition
from distdiff.methods.base import Method
from distdiff.methods.weights import copy_of
from distdiff.networks.compiling import compiling
from distdiff.runtime.keyed import global_seed, normal

Shape = tuple[int, ...]
T = TypeVar("T")


class Cost(NamedTuple):
    """Floating-point operations or bytes: those of a row's condition, and those of each sample."""

    per_row: int
    per_sample: int

    def of(self, samples: int) -> int:
        return self.per_row + samples * self.per_sample


def _attention(query: Shape, key: Shape, value: Shape, *_: Any, **__: Any) -> int:
    return int(sdpa_flop_count(query, key, value))


def _recurrent(inputs: Shape, *weights: Shape, **_: Any) -> int:
    return 2 * math.prod(inputs[:2]) * sum(map(math.prod, weights[:2]))


_UNCOUNTED_BY_TORCH = {
    torch.ops.aten._scaled_dot_product_flash_attention_for_cpu: _attention,
    torch.ops.aten.mkldnn_rnn_layer: _recurrent,
}


def made_up_batch(method: Method, windows: int = 1) -> Batch:
    """Rows of the shapes that the method takes, on the CPU."""
    context, horizon = method.config.context, method.config.data.horizon
    rows = torch.arange(windows * method.rows_per_window)
    past, future = normal(rows, 0, context + horizon).split([context, horizon], 1)
    history = History.of(past, horizon)._replace(rows_per_window=method.rows_per_window)
    if method.covariates is not None:
        covariates = torch.zeros(len(rows), context + horizon, len(method.covariates.active))
        history = history._replace(covariates=covariates)
    return Batch(history, future, rows, rows, rows)


class _Peak(TorchDispatchMode):
    """Finds the most bytes that the results of operations take up at one time."""

    def __init__(self) -> None:
        super().__init__()
        self.alive: WeakKeyDictionary[torch.UntypedStorage, int] = WeakKeyDictionary()
        self.most = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping it would import it, which takes a second

    def __torch_dispatch__(
        self, operation: Any, _types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        result = operation(*arguments, **options or {})
        given, made = (
            {one.untyped_storage() for one in tree_leaves(side) if isinstance(one, Tensor)}
            for side in ((arguments, options), result)
        )
        self.alive.update({storage: storage.nbytes() for storage in made - given})
        self.most = max(self.most, sum(self.alive.values()))
        return result


def _measured(measure: Callable[[Method, Batch], T]) -> Callable[[Method], T]:
    """Take a measure once for each method, on a copy of it and a made-up window."""
    known: WeakKeyDictionary[Method, T] = WeakKeyDictionary()

    @wraps(measure)
    def remembered(method: Method) -> T:
        if method not in known:
            with global_seed(0), compiling(False), torch.enable_grad():
                known[method] = measure(copy_of(method).cpu().eval(), made_up_batch(method))
        return known[method]

    return remembered


def _denoise(method: Method, batch: Batch, condition: Condition, samples: int = 1) -> None:
    noisy = batch.target[:, None].repeat(1, samples, 1)
    method.denoise(noisy, method.process.level(torch.ones_like(batch.key)), condition)


@_measured
def flops_of(method: Method, batch: Batch) -> Cost:
    """Count the operations of a forward pass."""
    counts = []
    for samples in (1, 2):
        with FlopCounterMode(display=False, custom_mapping=_UNCOUNTED_BY_TORCH) as counter:
            _denoise(method, batch, method.conditioned(batch.history), samples)
        counts.append(counter.get_total_flops() // method.rows_per_window)
    one, two = counts
    return Cost(max(2 * one - two, 0), max(two - one, 1))


def training_flops(method: Method) -> int:
    """Count the operations of a row's forward and backward pass."""
    return 3 * flops_of(method).of(1)


def _peak_bytes(method: Method, batch: Batch) -> Cost:
    with _Peak() as conditioning:
        condition = method.conditioned(batch.history)
    with _Peak() as denoising:
        _denoise(method, batch, condition)
    return Cost(*(peak.most // method.rows_per_window for peak in (conditioning, denoising)))


training_bytes, _sampling_bytes = _measured(_peak_bytes), _measured(torch.no_grad()(_peak_bytes))


def sampling_bytes(method: Method, samples: int) -> int:
    """Give the working memory of one row in a call without gradients."""
    floats = method.recipe.floats_per_row(samples)
    return torch.float32.itemsize * floats if floats else _sampling_bytes(method).of(samples)


@_measured
def has_quantiles(method: Method, batch: Batch) -> bool:
    """Tell whether its condition holds quantiles."""
    return method.conditioned(batch.history).quantiles is not None
