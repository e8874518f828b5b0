"""Adam with its learning rate, loss scaling and moving average of weights."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from distdiff.config.schema import TrainingConfig
from distdiff.model.denoiser import Denoiser

_COVARIATE_RATE, _COVARIATE_DECAY = 4.0, 0.1


def _decays(name: str, parameter: Tensor) -> bool:
    return parameter.ndim == 2 and name.endswith("weight") and not name.startswith("profile")


class Optimiser:
    """Adam moves `live`; `network`, the one that forecasts, is its moving average or itself."""

    def __init__(
        self, network: Denoiser, training: TrainingConfig, total_steps: int, dtype: torch.dtype
    ) -> None:
        self.network, self.training, self.total_steps = network, training, total_steps
        self.live = copy.deepcopy(network) if training.averaging else network
        named, kind = list(self.live.named_parameters()), network.device.type
        new = [p for n, p in named if n.startswith("covariates.")]
        named = [(n, p) for n, p in named if not n.startswith("covariates.")]
        groups: list[dict] = [
            {
                "params": [p for n, p in named if _decays(n, p)],
                "weight_decay": training.weight_decay,
            },
            {"params": [p for n, p in named if not _decays(n, p)], "weight_decay": 0.0},
            *([{"params": new, "weight_decay": _COVARIATE_DECAY}] if new else []),
        ]
        # Beside a prior's weights, which need only a nudge, the covariates' have all to learn.
        self.rates = 1.0, 1.0, 1.0 if network.config.prior == "none" else _COVARIATE_RATE
        self.weights, self.averages = list(self.live.parameters()), list(network.parameters())
        self.adam = torch.optim.AdamW(groups, fused=kind != "meta")
        self.scaler = torch.amp.GradScaler(
            "cuda" if kind == "cuda" else "cpu", enabled=dtype == torch.float16
        )

    def learning_rate(self, step: int) -> float:
        """A linear warm-up times a cosine decay."""
        warmup = min(self.training.warmup_steps, self.total_steps // 10)
        decay = (1 + math.cos(math.pi * step / self.total_steps)) / 2
        return self.training.learning_rate * decay * min(1, (step + 1) / (warmup + 1))

    def backward(self, loss: Tensor) -> None:
        self.scaler.scale(loss).backward()

    def update(self, step: int) -> None:
        for group, rate in zip(self.adam.param_groups, self.rates, strict=False):
            group["lr"] = rate * self.learning_rate(step)
        if self.training.clip_norm:
            self.scaler.unscale_(self.adam)
            nn.utils.clip_grad_norm_(self.weights, self.training.clip_norm)
        self.scaler.step(self.adam)
        self.scaler.update()
        if self.live is not self.network:
            decay = min(self.training.averaging, step / (step + 4))  # forget the start
            average = get_ema_multi_avg_fn(decay)
            average(self.averages, self.weights, None)

    def moments(self) -> dict[str, Tensor]:
        state = self.adam.state_dict()["state"]
        return {f"{i}.{name}": value for i, entry in state.items() for name, value in entry.items()}

    def restore(self, moments: Mapping[str, Tensor], scaler: dict[str, Any]) -> None:
        state: dict[int, dict[str, Tensor]] = {}
        for key, value in moments.items():
            index, name = key.split(".")
            state.setdefault(int(index), {})[name] = value
        self.adam.load_state_dict(self.adam.state_dict() | {"state": state})
        if scaler:
            self.scaler.load_state_dict(scaler)
