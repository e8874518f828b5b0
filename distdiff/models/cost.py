"""What a forward pass takes, as torch counts it. Budgets follow from it, and not from clocks."""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode, sdpa_flop_count

from distdiff.data.batch import History

if TYPE_CHECKING:
    from distdiff.models.denoiser import Denoiser

Shape = tuple[int, ...]


class Cost(NamedTuple):
    """Floating-point operations, and the numbers that a sample keeps for its backward pass."""

    per_row: int
    per_sample: int
    floats: int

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
_COUNTED: WeakKeyDictionary[Denoiser, Cost] = WeakKeyDictionary()


def _count(network: Denoiser, samples: int) -> tuple[int, int]:
    context, horizon = network.config.context, network.config.data.horizon
    history, one = History.of(torch.zeros(1, context), horizon), torch.ones(1, dtype=torch.long)
    if network.covariates is not None:
        covariates = torch.zeros(1, context + horizon, len(network.covariates.active))
        history = history._replace(covariates=covariates)
    kept: list[int] = []

    def keep(tensor: Tensor) -> None:
        kept.append(tensor.numel())

    with (
        FlopCounterMode(display=False, custom_mapping=_UNCOUNTED_BY_TORCH) as counter,
        torch.autograd.graph.saved_tensors_hooks(keep, lambda _: one),
        torch.enable_grad(),
    ):
        noisy = torch.zeros(1, samples, horizon)
        network.estimate(noisy, one, one.float(), network.condition(history))
    return counter.get_total_flops(), sum(kept)


def cost_of(network: Denoiser) -> Cost:
    """Counted on the CPU, so that every machine gets the same numbers."""
    if network not in _COUNTED:
        shell = copy.deepcopy(network).cpu().eval()
        (one, kept), (two, more) = _count(shell, 1), _count(shell, 2)
        _COUNTED[network] = Cost(2 * one - two, max(two - one, 1), more - kept)
    return _COUNTED[network]
