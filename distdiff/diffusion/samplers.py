"""Samplers: one reverse step of any process of the form y_t = α_t y_0 + σ_t ε."""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor

from distdiff.config.schema import DiffusionConfig
from distdiff.named import Named

Number = TypeVar("Number", float, Tensor)


class Level(NamedTuple, Generic[Number]):
    """A level of noise. A sampler gets numbers; a network gets [rows, 1, 1] tensors."""

    t: Any
    """The timestep, a whole number from 1 to `diffusion.steps`."""
    alpha: Number
    """The weight of the signal. In the VP process it is √ᾱ_t."""
    sigma: Number
    """The weight of the noise."""
    shared: bool = False
    """Whether all rows are at one level, as in sampling."""


class Transition(NamedTuple):
    """All that a reverse step may use. Its tensors are [rows, samples, horizon]."""

    noisy: Tensor
    """The state at `now`."""
    output: Any
    """What the network returned for it."""
    clean: Tensor
    """The clean estimate that follows from that."""
    now: Level[float]
    """The level that the step leaves."""
    following: Level[float]
    """The level that it must reach."""
    previous: "tuple[Level[float], Tensor] | None"
    """The level and the clean estimate of the step before, if there was one."""
    noise: Callable[[], Tensor]
    """Returns this step's standard normal draw, which is the same on any device and rank."""
    denoise: Callable[[Tensor, Level[float]], Tensor]
    """Returns the clean estimate of another state, for samplers that call the network again."""
    config: DiffusionConfig
    """The `diffusion.*` settings, such as `eta`."""


def _decay(now: Level[float], following: Level[float]) -> float:
    """exp(-h), where h is the step's rise in log(α / σ)."""
    return now.alpha * following.sigma / (following.alpha * now.sigma)


def _step(step: Transition, clean: Tensor, eta: float) -> Tensor:
    """Keep the noise that `clean` implies, except for a part, set by η, that is drawn anew."""
    now, following = step.now, step.following
    renewed = eta**2 * max(1 - _decay(now, following) ** 2, 0)  # as a share of the variance
    kept = following.sigma * math.sqrt(1 - renewed) / now.sigma
    state = (clean * (following.alpha - kept * now.alpha)).add_(step.noisy, alpha=kept)
    return state.add_(step.noise(), alpha=following.sigma * math.sqrt(renewed)) if eta else state


def ddim(step: Transition) -> Tensor:
    """DDIM (Song, Meng and Ermon, 2021). In the flow process, η = 0 is Euler's method."""
    return _step(step, step.clean, step.config.eta)


def ddpm(step: Transition) -> Tensor:
    """A draw from DDPM's posterior q(y_s | y_t, y_0) (Ho et al., 2020), which is DDIM at η = 1."""
    return _step(step, step.clean, 1)


def dpm(step: Transition) -> Tensor:
    """DPM-Solver++ (2M) (Lu et al., 2022): DDIM at η = 0, from an extrapolated clean estimate."""
    clean = step.clean
    if step.previous:
        level, earlier = step.previous
        if 0 < (before := _decay(level, step.now)) < 1:  # 0 after a level without any signal
            ratio = math.log(_decay(step.now, step.following)) / math.log(before)
            clean = clean + (clean - earlier) * (ratio / 2)
    return _step(step, clean, 0)


SAMPLERS: Named[Callable[[Transition], Tensor]] = Named(
    "diffusion.method", {one.__name__: one for one in (ddim, ddpm, dpm)}
)
