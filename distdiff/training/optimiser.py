"""AdamW with its learning rate, loss scaling and moving average of weights."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from distdiff.config.schema import TrainingConfig
from distdiff.methods.base import Method
from distdiff.methods.weights import as_real

_COVARIATE_DECAY = 0.1
_DROPS = (0.75, 0.9)
_MOMENTS = ("step", "exp_avg", "exp_avg_sq")


def _groups(method: Method) -> list[list[str]]:
    """The names of the weights that decay, of those that do not, and of the covariates'."""
    groups: list[list[str]] = [[], [], []]
    decays = method.recipe.decays
    for name, weight in method.named_parameters():
        if weight.requires_grad:
            groups[2 if name.startswith("covariates.") else not decays(name, weight)].append(name)
    return groups


def _cosine(steps: int) -> Tensor:
    return (1 + (math.pi * torch.arange(steps, dtype=torch.float64) / steps).cos()) / 2


def learning_rates(training: TrainingConfig, total_steps: int) -> Tensor:
    """[steps] a linear warm-up times the decay."""
    step = torch.arange(total_steps, dtype=torch.float64)
    warmup = min(training.warmup_steps, total_steps // 10)
    peak = training.learning_rate * math.sqrt(training.scale or 1)
    drops = sum((step >= share * total_steps).double() for share in _DROPS)
    decay = {"cosine": _cosine(total_steps), "steps": 0.1**drops, "none": 1}[training.decay]
    return peak * decay * ((step + 1) / (warmup + 1)).clamp(max=1)


class Optimiser:
    """Adam moves the weights of `live`. Those of `kept`, which forecasts, are their moving average.

    Adam and the average work on real views of the weights, as the fused kernels take no others.
    """

    def __init__(
        self, live: Method, kept: Method, training: TrainingConfig, steps: int, dtype: torch.dtype
    ) -> None:
        self.clip_norm, self.averaging, device = training.clip_norm, training.averaging, live.device
        groups = _groups(live)
        names = [name for group in groups for name in group]
        self.weights = [live.get_parameter(name) for name in names]
        views = {name: as_real(live.get_parameter(name).detach()) for name in names}
        self.views = list(views.values())
        self.averages = [as_real(kept.get_parameter(name).detach()) for name in names]

        self.rates = learning_rates(training, steps)
        self.multiples = 1.0, 1.0, live.recipe.covariate_rate
        self.table = self._table().to(device)
        self.numbers = self.table[:1].clone()
        decays = training.weight_decay, 0.0, _COVARIATE_DECAY
        settings = [
            {"params": [views[name] for name in group], "weight_decay": decay, "lr": rate}
            for group, decay, rate in zip(groups, decays, self.numbers[0], strict=False)
        ]
        self.adam = torch.optim.AdamW(settings, fused=True, capturable=device.type == "cuda")
        self.scaler = torch.amp.GradScaler(device.type, enabled=dtype == torch.float16)

    def _table(self) -> Tensor:
        """Tabulate by step each group's learning rate, and the new weights' share of the mean."""
        step = torch.arange(len(self.rates))
        share = 1 - (step / (step + 4)).clamp(max=self.averaging)  # forget the start
        return torch.stack([*(times * self.rates.float() for times in self.multiples), share], 1)

    def anneal(self, start: int, end: int) -> None:
        """From the step `start` on, the rate falls by a cosine that ends at `end`."""
        if start < (end := min(end, len(self.rates))):
            self.rates[start:end] = self.rates[start] * _cosine(end - start)
            self.table.copy_(self._table())

    def forget_gradients(self) -> None:
        for weight in (*self.weights, *self.views):
            weight.grad = None
        # The scaler would refuse to go on after an update that a failed capture broke off.
        vars(self.scaler).get("_per_optimizer_states", {}).clear()

    def backward(self, loss: Tensor) -> None:
        self.scaler.scale(loss).backward()

    @torch.no_grad()
    def update(self, step: Tensor) -> None:
        """A weight without a gradient stays as it is, and does not decay."""
        reached = [
            pair for pair in zip(self.weights, self.views, strict=True) if pair[0].grad is not None
        ]
        if not reached:
            return
        for weight, view in reached:
            view.grad = as_real(weight.grad)  # type: ignore[arg-type]
        self.numbers.copy_(self.table.index_select(0, step))
        if self.clip_norm:
            self.scaler.unscale_(self.adam)
            nn.utils.clip_grad_norm_(self.views, self.clip_norm, foreach=True)
        self.scaler.step(self.adam)
        self.scaler.update()
        if not self.averaging:
            torch._foreach_copy_(self.averages, self.views)
            return
        moves = torch._foreach_sub(self.views, self.averages)
        torch._foreach_mul_(moves, self.numbers[0, -1])
        torch._foreach_add_(self.averages, moves)

    def tensors(self) -> list[Tensor]:
        """All that an update changes in place, beginning with the weights."""
        adam = (part for state in self.adam.state.values() for part in state.values())
        scaler = (one for one in vars(self.scaler).values() if isinstance(one, Tensor))
        return [*self.views, *self.averages, *adam, *scaler]

    def moments(self) -> dict[str, Tensor]:
        """Adam's state as checkpoints hold it: by weight, numbered through the groups."""
        states = (self.adam.state.get(view, {}) for view in self.views)
        return {
            f"{i}.{name}": part for i, state in enumerate(states) for name, part in state.items()
        }

    def restore(self, moments: Mapping[str, Tensor], scaler: dict[str, Any]) -> None:
        for index, view in enumerate(self.views):
            if (first := moments.get(f"{index}.exp_avg")) is not None and first.shape == view.shape:
                state = {"step": view.new_zeros((), dtype=torch.float32)}
                state |= {name: torch.empty_like(view) for name in _MOMENTS[1:]}
                self.adam.state[view] = {
                    k: v.copy_(moments[f"{index}.{k}"]) for k, v in state.items()
                }
        if scaler:
            self.scaler.load_state_dict(scaler)
