"""The arithmetic of a forward pass, as torch counts it. Budgets follow from it, not from clocks."""

import copy
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch.utils.flop_counter import FlopCounterMode

from distdiff.data.batch import History
from distdiff.model.denoiser import Denoiser


class Cost(NamedTuple):
    """Floating-point operations."""

    per_row: int
    per_sample: int

    def of(self, samples: int) -> int:
        return self.per_row + samples * self.per_sample


_COUNTED: WeakKeyDictionary[Denoiser, Cost] = WeakKeyDictionary()


@torch.no_grad()
def _count(network: Denoiser, samples: int) -> int:
    one = torch.ones(1, dtype=torch.long, device="meta")
    history = History.of(torch.zeros(1, network.context, device="meta"), network.horizon)
    if network.covariates is not None:
        shape = 1, network.context + network.horizon, len(network.covariates.active)
        history = history._replace(covariates=torch.zeros(shape, device="meta"))
    noisy = torch.zeros(1, samples, network.horizon, device="meta")
    with FlopCounterMode(display=False) as counter:
        network(noisy, one, one.float(), network.condition(history))
    return counter.get_total_flops()


def cost_of(network: Denoiser) -> Cost:
    """Counted on the `meta` device, so that every machine gets the same number."""
    if network not in _COUNTED:
        shell = copy.deepcopy(network).to("meta").eval()
        for name in shell.uncounted:
            setattr(shell, name, None)
        one, two = _count(shell, 1), _count(shell, 2)
        _COUNTED[network] = Cost(2 * one - two, two - one)
    return _COUNTED[network]
