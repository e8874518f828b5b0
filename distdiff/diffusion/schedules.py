"""Noise schedules: the variance β_t that each step of the VP process adds."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from distdiff.config.schema import DiffusionConfig
from distdiff.errors import DistdiffError
from distdiff.named import Named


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


SCHEDULES: Named[Callable[[int, float, float], Any]] = Named(
    "diffusion.schedule", {one.__name__: one for one in (linear, quadratic, cosine, sigmoid)}
)


def alpha_bar(config: DiffusionConfig) -> Tensor:
    """ᾱ_t for t = 0..T, in float64."""
    given = SCHEDULES[config.schedule](config.steps, config.beta_start, config.beta_end)
    betas = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    if betas.shape != (config.steps,) or not ((betas > 0) & (betas <= 1)).all():
        raise DistdiffError(
            f"The schedule {config.schedule!r} must return one β for each of the {config.steps} "
            "steps, each above 0 and at most 1."
        )
    # The floor keeps ratios of ᾱ defined where a long, steep schedule would underflow.
    return torch.cat([betas.new_ones(1), (1 - betas).cumprod(0).clamp(min=1e-300)])
