"""What a forward pass takes, as torch counts it. Budgets follow from it, and not from clocks."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode, sdpa_flop_count

from distdiff.data.batch import Batch, History
from distdiff.methods.base import Method
from distdiff.methods.weights import copy_of
from distdiff.networks.compiling import compiling
from distdiff.runtime.keyed import global_seed, normal

Shape = tuple[int, ...]


class Cost(NamedTuple):
    """Floating-point operations, and the numbers that are kept for the backward pass."""

    per_row: int
    per_sample: int
    row_floats: int
    sample_floats: int
    has_quantiles: bool

    def of(self, samples: int) -> int:
        return self.per_row + samples * self.per_sample

    @property
    def of_training(self) -> int:
        """A row's forward and backward pass."""
        return 3 * self.of(1)


def _attention(query: Shape, key: Shape, value: Shape, *_: Any, **__: Any) -> int:
    return int(sdpa_flop_count(query, key, value))


def _recurrent(inputs: Shape, *weights: Shape, **_: Any) -> int:
    return 2 * math.prod(inputs[:2]) * sum(map(math.prod, weights[:2]))


_UNCOUNTED_BY_TORCH = {
    torch.ops.aten._scaled_dot_product_flash_attention_for_cpu: _attention,
    torch.ops.aten.mkldnn_rnn_layer: _recurrent,
}
_COUNTED: WeakKeyDictionary[Method, Cost] = WeakKeyDictionary()
_PEAKS: WeakKeyDictionary[Method, tuple[int, int]] = WeakKeyDictionary()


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


def _count(method: Method, samples: int) -> tuple[int, int, bool]:
    """The operations and the kept numbers of one row, and whether its condition has quantiles."""
    batch, kept = made_up_batch(method), []
    weights = {weight.data_ptr() for weight in method.parameters()}

    def keep(tensor: Tensor) -> Tensor:
        kept.append(tensor.numel() * (tensor.data_ptr() not in weights))
        return tensor.detach()  # a network may take gradients itself

    with (
        FlopCounterMode(display=False, custom_mapping=_UNCOUNTED_BY_TORCH) as counter,
        torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor),
        torch.enable_grad(),
        global_seed(0),
        compiling(False),
    ):
        condition = method.conditioned(batch.history)
        noisy = batch.target[:, None].repeat(1, samples, 1)
        method.denoise(noisy, method.process.level(torch.ones_like(batch.key)), condition)
    flops, floats = counter.get_total_flops(), sum(kept)
    return (
        flops // method.rows_per_window,
        floats // method.rows_per_window,
        condition.quantiles is not None,
    )


def cost_of(method: Method) -> Cost:
    """Counted on the CPU, so that every machine gets the same numbers."""
    if method not in _COUNTED:
        shell = copy_of(method).cpu().eval()
        (one, kept, quantiles), (two, more, _) = _count(shell, 1), _count(shell, 2)
        per_row, floats = max(2 * one - two, 0), (max(2 * kept - more, 0), more - kept)
        _COUNTED[method] = Cost(per_row, max(two - one, 1), *floats, quantiles)
    return _COUNTED[method]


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


def _peak_floats(method: Method) -> tuple[int, int]:
    """What a row's condition and one of its samples take without gradients, counted on the CPU."""
    if method not in _PEAKS:
        shell, batch = copy_of(method).cpu().eval(), made_up_batch(method)
        level = shell.process.level(torch.ones_like(batch.key))
        with torch.no_grad(), global_seed(0), compiling(False):
            with _Peak() as conditioning:
                condition = shell.conditioned(batch.history)
            with _Peak() as denoising:
                shell.denoise(batch.target[:, None].clone(), level, condition)
        unit = torch.float32.itemsize * method.rows_per_window
        _PEAKS[method] = conditioning.most // unit, denoising.most // unit
    return _PEAKS[method]


def floats_per_row(method: Method, samples: int) -> int:
    """The working memory of a call without gradients."""
    if floats := method.recipe.floats_per_row(samples):
        return floats
    per_row, per_sample = _peak_floats(method)
    return per_row + samples * per_sample
