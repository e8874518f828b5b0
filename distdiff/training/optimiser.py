"""Adam with its learning rate, loss scaling and moving average of weights."""

import copy
import math
from collections.abc import Mapping
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from distdiff.config.schema import TrainingConfig
from distdiff.models.denoiser import Denoiser

_COVARIATE_DECAY = 0.1


class _Group(NamedTuple):
    parameters: list[nn.Parameter]
    decay: float
    rate: float = 1.0


def _flattened(parameters: list[nn.Parameter]) -> nn.Parameter:
    """One vector, of which the parameters become views."""
    vector = parameters_to_vector(parameters).detach()
    vector_to_parameters(vector, parameters)
    return nn.Parameter(vector)


def _groups(network: Denoiser, decay: float) -> list[_Group]:
    """The weights that decay, those that do not, and the covariates' if there are any."""
    groups = (
        _Group([], decay),
        _Group([], 0.0),
        _Group([], _COVARIATE_DECAY, network.covariate_rate),
    )
    for name, weight in network.named_parameters():
        index = 2 if name.startswith("covariates.") else not network.decays(name, weight)
        if weight.requires_grad:
            groups[index].parameters.append(weight)
    return [group for group in groups if group.parameters]


class Optimiser:
    """Adam moves `live`; `network`, the one that forecasts, is its moving average or itself.

    Each group of weights is one vector, as a call per tensor would cost more than the arithmetic.
    """

    def __init__(
        self, network: Denoiser, training: TrainingConfig, total_steps: int, dtype: torch.dtype
    ) -> None:
        self.network, self.training, self.total_steps = network, training, total_steps
        self.live = copy.deepcopy(network) if training.averaging else network
        groups, kind = _groups(self.live, training.weight_decay), network.device.type
        self.groups, self.rates = [g.parameters for g in groups], [g.rate for g in groups]
        self.vectors = list(map(_flattened, self.groups))
        averaged = _groups(network, 0) if training.averaging else []
        self.averages = [_flattened(group.parameters) for group in averaged]
        pairs = zip(self.vectors, groups, strict=True)
        settings = [{"params": [vector], "weight_decay": group.decay} for vector, group in pairs]
        self.adam = torch.optim.AdamW(settings, fused=kind != "meta")
        self.scaler = torch.amp.GradScaler(
            "cuda" if kind == "cuda" else "cpu", enabled=dtype == torch.float16
        )

    def learning_rate(self, step: int) -> float:
        """A linear warm-up times a cosine decay."""
        warmup = min(self.training.warmup_steps, self.total_steps // 10)
        decay = (1 + math.cos(math.pi * step / self.total_steps)) / 2
        peak = self.training.learning_rate * math.sqrt(self.training.scale or 1)
        return peak * decay * min(1, (step + 1) / (warmup + 1))

    def forget_gradients(self) -> None:
        for parameter in chain.from_iterable(self.groups):
            parameter.grad = None

    def backward(self, loss: Tensor) -> None:
        self.scaler.scale(loss).backward()

    @torch.no_grad()
    def update(self, step: int) -> None:
        for vector, group in zip(self.vectors, self.groups, strict=True):
            vector.grad = parameters_to_vector(
                torch.zeros_like(p) if p.grad is None else p.grad for p in group
            )
        for settings, rate in zip(self.adam.param_groups, self.rates, strict=False):
            settings["lr"] = rate * self.learning_rate(step)
        if self.training.clip_norm:
            self.scaler.unscale_(self.adam)
            nn.utils.clip_grad_norm_(self.vectors, self.training.clip_norm)
        self.scaler.step(self.adam)
        self.scaler.update()
        decay = min(self.training.averaging, step / (step + 4))  # forget the start
        for average, vector in zip(self.averages, self.vectors, strict=False):
            average.lerp_(vector, 1 - decay)

    def moments(self) -> dict[str, Tensor]:
        """Adam's state as checkpoints hold it: by tensor, numbered through the groups."""
        moments, first = {}, 0
        for vector, group in zip(self.vectors, self.groups, strict=True):
            for name, value in self.adam.state.get(vector, {}).items():
                parts = (
                    value.split([p.numel() for p in group]) if value.ndim else [value] * len(group)
                )
                for index, (part, parameter) in enumerate(zip(parts, group, strict=True), first):
                    moments[f"{index}.{name}"] = part.view_as(parameter) if value.ndim else part
            first += len(group)
        return moments

    def restore(self, moments: Mapping[str, Tensor], scaler: dict[str, Any]) -> None:
        state, first = {}, 0
        for number, group in enumerate(self.groups if moments else ()):
            own = range(first, first + len(group))
            state[number] = {"step": moments[f"{first}.step"]} | {
                name: parameters_to_vector(moments[f"{index}.{name}"] for index in own)
                for name in ("exp_avg", "exp_avg_sq")
            }
            first += len(group)
        self.adam.load_state_dict(self.adam.state_dict() | {"state": state})
        if scaler:
            self.scaler.load_state_dict(scaler)
