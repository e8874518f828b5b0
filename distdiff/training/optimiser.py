"""Adam with its learning rate, loss scaling and moving average of weights."""

import copy
import math
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from distdiff.config.schema import TrainingConfig
from distdiff.models.denoiser import Denoiser

_COVARIATE_DECAY = 0.1
_ALIGNMENT = 64  # floats; cuBLAS may fault on, or slow down for, a weight off a 256-byte boundary


class _Group:
    """Weights that are views of one vector, as a call per tensor would cost more than its sums."""

    def __init__(self, weights: list[nn.Parameter], decay: float, rate: float) -> None:
        self.weights, self.decay, self.rate = weights, decay, rate
        sizes = (math.ceil(weight.numel() / _ALIGNMENT) * _ALIGNMENT for weight in weights)
        *self.starts, total = accumulate(sizes, initial=0)
        self.vector = nn.Parameter(weights[0].new_zeros(total))
        for weight, view in zip(weights, self.views(self.vector), strict=True):
            weight.data = view.copy_(weight.detach())

    def views(self, vector: Tensor) -> list[Tensor]:
        pairs = zip(self.starts, self.weights, strict=True)
        return [vector.detach()[at : at + w.numel()].view(w.shape) for at, w in pairs]


def _groups(network: Denoiser, decay: float) -> list[_Group]:
    """The weights that decay, those that do not, and the covariates' if there are any."""
    weights: list[list[nn.Parameter]] = [[], [], []]
    for name, weight in network.named_parameters():
        if weight.requires_grad:
            index = 2 if name.startswith("covariates.") else not network.decays(name, weight)
            weights[index].append(weight)
    settings = (decay, 1.0), (0.0, 1.0), (_COVARIATE_DECAY, network.covariate_rate)
    return [_Group(own, *pair) for own, pair in zip(weights, settings, strict=True) if own]


def _cosine(steps: int) -> Tensor:
    return (1 + (math.pi * torch.arange(steps, dtype=torch.float64) / steps).cos()) / 2


def learning_rates(training: TrainingConfig, total_steps: int) -> Tensor:
    """[steps] a linear warm-up times a cosine decay."""
    step = torch.arange(total_steps, dtype=torch.float64)
    warmup = min(training.warmup_steps, total_steps // 10)
    peak = training.learning_rate * math.sqrt(training.scale or 1)
    return peak * _cosine(total_steps) * ((step + 1) / (warmup + 1)).clamp(max=1)


class Optimiser:
    """Adam moves `live`; `network`, the one that forecasts, is its moving average or itself."""

    def __init__(
        self, network: Denoiser, training: TrainingConfig, total_steps: int, dtype: torch.dtype
    ) -> None:
        self.network, self.clip_norm, device = network, training.clip_norm, network.device
        self.live = copy.deepcopy(network) if training.averaging else network
        self.groups = groups = _groups(self.live, training.weight_decay)
        self.vectors = [group.vector for group in groups]
        self.averages = (
            [group.vector for group in _groups(network, 0)] if training.averaging else []
        )
        self.weights, self.gradients = [w for group in groups for w in group.weights], []
        for group in groups:
            group.vector.grad = torch.zeros_like(group.vector)
            self.gradients += group.views(group.vector.grad)

        self.rates, self.averaging = learning_rates(training, total_steps), training.averaging
        self.table = self._table().to(device)
        self.numbers = self.table[:1].clone()
        settings = [
            {"params": [group.vector], "weight_decay": group.decay, "lr": rate}
            for group, rate in zip(groups, self.numbers[0], strict=False)
        ]
        self.adam = torch.optim.AdamW(settings, fused=True, capturable=device.type == "cuda")
        self.scaler = torch.amp.GradScaler(device.type, enabled=dtype == torch.float16)

    def _table(self) -> Tensor:
        """For each step: every group's learning rate, and the new weights' share of the average."""
        step = torch.arange(len(self.rates))
        share = 1 - (step / (step + 4)).clamp(max=self.averaging)  # forget the start
        return torch.stack([*(group.rate * self.rates.float() for group in self.groups), share], 1)

    def anneal(self, start: int, end: int) -> None:
        """From the step `start` on, the rate falls by a cosine that ends at `end`."""
        if start < (end := min(end, len(self.rates))):
            self.rates[start:end] = self.rates[start] * _cosine(end - start)
            self.table.copy_(self._table())

    def forget_gradients(self) -> None:
        for weight in self.weights:
            weight.grad = None

    def backward(self, loss: Tensor) -> None:
        self.scaler.scale(loss).backward()

    @torch.no_grad()
    def update(self, step: Tensor) -> None:
        found = [torch.zeros_like(w) if w.grad is None else w.grad for w in self.weights]
        torch._foreach_copy_(self.gradients, found)
        self.numbers.copy_(self.table.index_select(0, step))
        if self.clip_norm:
            self.scaler.unscale_(self.adam)
            nn.utils.clip_grad_norm_(self.vectors, self.clip_norm)
        self.scaler.step(self.adam)
        self.scaler.update()
        for average, vector in zip(self.averages, self.vectors, strict=False):
            average.lerp_(vector, self.numbers[0, -1])

    def moments(self) -> dict[str, Tensor]:
        """Adam's state as checkpoints hold it: by weight, numbered through the groups."""
        moments: dict[str, Tensor] = {}
        first = 0
        for group in self.groups:
            for name, value in self.adam.state.get(group.vector, {}).items():
                parts = group.views(value) if value.ndim else [value] * len(group.weights)
                moments |= {f"{index}.{name}": part for index, part in enumerate(parts, first)}
            first += len(group.weights)
        return moments

    def restore(self, moments: Mapping[str, Tensor], scaler: dict[str, Any]) -> None:
        first = 0
        for group in self.groups if moments else ():
            state = {name: torch.zeros_like(group.vector) for name in ("exp_avg", "exp_avg_sq")}
            for name, vector in state.items():
                for index, view in enumerate(group.views(vector), first):
                    view.copy_(moments[f"{index}.{name}"])
            step = moments[f"{first}.step"].to(group.vector.device, copy=True)
            self.adam.state[group.vector] = {"step": step} | state
            first += len(group.weights)
        if scaler:
            self.scaler.load_state_dict(scaler)
