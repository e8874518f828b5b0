"""Noise schedules, and the grid of steps that sampling visits."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Self

import torch
from torch import Tensor

from distdiff.config.schema import DiffusionConfig

FULL = 1  # the `stop` of a reverse process that runs to its end


def _ramp(steps: int, first: float, last: float) -> Tensor:
    return torch.linspace(first, last, steps, dtype=torch.float64)


def linear(steps: int, start: float, end: float) -> Tensor:
    return _ramp(steps, start, end)


def quadratic(steps: int, start: float, end: float) -> Tensor:
    return _ramp(steps, math.sqrt(start), math.sqrt(end)) ** 2


def sigmoid(steps: int, start: float, end: float) -> Tensor:
    return start + (end - start) * _ramp(steps, -6, 6).sigmoid()


def cosine(steps: int, _start: float, _end: float) -> Tensor:
    """Nichol and Dhariwal (2021), with their offset of 0.008 and cap of 0.999."""
    alpha_bar = ((_ramp(steps + 1, 0, 1) + 0.008) / 1.008 * math.pi / 2).cos() ** 2
    return (1 - alpha_bar[1:] / alpha_bar[:-1]).clamp(max=0.999)


BETAS = {"linear": linear, "quadratic": quadratic, "sigmoid": sigmoid, "cosine": cosine}


@dataclass(frozen=True)
class Schedule:
    config: DiffusionConfig
    alpha_bar: tuple[float, ...]
    """ᾱ_t for t = 0..T."""
    grid: tuple[int, ...]
    """The M sampling steps, from T down."""

    @classmethod
    @cache
    def of(cls, config: DiffusionConfig) -> Self:
        steps, count = config.steps, config.sampling_steps
        betas = BETAS[config.schedule](steps, config.beta_start, config.beta_end)
        # The floor keeps ratios of ᾱ defined where a long, steep schedule would underflow.
        alpha_bar = (1 - betas).cumprod(0).clamp(min=1e-300)
        grid = tuple(steps * k // count for k in range(count, 0, -1))
        return cls(config, (1.0, *alpha_bar.tolist()), grid)

    @property
    def start(self) -> int:
        """The last grid step that sees pure noise, or T if even that one has signal."""
        floor = self.config.signal_floor**2
        return min((t for t in self.grid if self.alpha_bar[t] <= floor), default=self.grid[0])

    def steps(self, stop: int, *, skip: bool = True) -> tuple[int, ...]:
        """The grid down to `stop`, without the steps before `start` if they are skipped."""
        first = max(self.start, stop) if skip else self.grid[0]
        return tuple(t for t in self.grid if stop <= t <= first)
