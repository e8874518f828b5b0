"""Made-up series of every usual kind, drawn on the device as a function of their keys."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.runtime.keyed import derive, normal, uniform


class Draws:
    """Random numbers for a set of series. Each call gives fresh ones, one or `length` a series."""

    def __init__(self, keys: Tensor, seed: int, length: int) -> None:
        self.keys, self.seed, self.length, self.calls = keys, seed, length, 0
        self.scalars = iter(uniform(keys, derive(seed, "scalars"), 256).split(1, dim=1))

    def _stream(self) -> int:
        self.calls += 1
        return derive(self.seed, self.calls)

    def between(self, low: float, high: float) -> Tensor:
        return low + (high - low) * next(self.scalars)

    def scale(self, low: float, high: float) -> Tensor:
        """Log-uniform."""
        return self.between(math.log(low), math.log(high)).exp()

    def chance(self, probability: float) -> Tensor:
        return next(self.scalars) < probability

    def gaussian(self) -> Tensor:
        return torch.special.ndtri(next(self.scalars))

    def uniforms(self, length: int | None = None) -> Tensor:
        return uniform(self.keys, self._stream(), length or self.length)

    def normals(self, length: int | None = None) -> Tensor:
        return normal(self.keys, self._stream(), length or self.length)

    def shocks(self) -> Tensor:
        """Noise whose tails run from normal to heavy."""
        z, weight = self.normals(), self.between(0, 0.12) * self.chance(0.7)
        return z * (weight * (z.square() - 2)).exp()

    def events(self, rate: Tensor) -> Tensor:
        """Normal at a share `rate` of the steps, and zero at the others."""
        u = self.uniforms() / rate.clamp(min=1e-9)
        return torch.special.ndtri(u.clamp(1e-4, 0.9999)) * (u < 1)


def autoregression(shocks: Tensor, phi: Tensor) -> Tensor:
    """x_t = phi x_(t-1) + shock_t along [series, time], by doubling the reach of each pass."""
    values, reach = shocks.clone(), 1
    while reach < values.shape[1]:
        values[:, reach:] += phi * values[:, :-reach]
        phi, reach = phi * phi, 2 * reach
    return values


def _wandering(draws: Draws, memory: Tensor) -> Tensor:
    """Noise of unit variance that forgets in about `memory` steps."""
    phi = (-1 / memory).exp()
    shocks = draws.normals()
    shocks[:, 1:] *= (1 - phi**2).sqrt()
    return autoregression(shocks, phi)


def _level(draws: Draws, unrest: Tensor, fast: bool) -> Tensor:
    """A walk that may revert, a slope that may turn, and sudden shifts.

    `fast` data has many steps in a year, and so little trend in each.
    """
    walk = draws.scale(0.02 if fast else 0.07, 1.5)
    phi = 1 - draws.scale(0.005, 0.3) * draws.chance(0.75 if fast else 0.25)
    drift = (draws.gaussian() + 0.8) * draws.scale(0.05, 1.2) * draws.chance(0.75)
    turns = _wandering(draws, draws.scale(2, 400 if fast else 40)) * draws.scale(0.05, 1.2)
    turns = turns * draws.chance(0.6)
    slope = walk * (drift + turns) * (draws.scale(0.005, 0.3) if fast else 1)
    rate = draws.scale(0.3, 3) / draws.length * draws.chance(0.4)
    shifts = draws.events(rate) * draws.scale(1, 8)
    return autoregression(walk * draws.chance(0.85) * draws.shocks() * unrest, phi) + (
        slope + shifts
    ).cumsum(1)


def _shape(draws: Draws, phases: int) -> Tensor:
    """[series, phases] one cycle of unit variance: smooth, jagged, peaked or flat-topped."""
    harmonics = torch.arange(1.0, phases // 2 + 1, device=draws.keys.device)
    sizes = harmonics ** -draws.between(0, 1.4 + 0.3 * math.log(phases))
    spectrum = torch.complex(*(draws.normals(phases // 2) * sizes for _ in range(2)))
    wave = _standardised(torch.fft.irfft(F.pad(spectrum, (1, 0)), phases))
    peaked = (wave * draws.between(-0.6, 1.2)).exp()
    flat = (wave * draws.scale(1, 20) + draws.gaussian()).tanh()
    return _standardised(wave.where(draws.chance(0.55), peaked.where(draws.chance(0.55), flat)))


def _standardised(values: Tensor) -> Tensor:
    return (values - values.mean(1, keepdim=True)) / (values.std(1, keepdim=True) + 1e-6)


def _repeated(draws: Draws, shape: Tensor, period: float) -> Tensor:
    steps = torch.arange(draws.length, device=shape.device) + draws.between(0, period).floor()
    return shape.gather(1, (steps % period).long().clamp(max=shape.shape[1] - 1))


def _season(draws: Draws, period: float) -> Tensor:
    """A cycle whose strength wanders, and whose shape drifts from one cycle to the next."""
    phases = int(period)
    cycle = _repeated(draws, _shape(draws, phases), period)
    strength = _wandering(draws, period * draws.scale(0.7, 40)) * draws.scale(0.005, 0.35)
    changes = _wandering(draws, draws.scale(0.1, 1 + period / 4)) * draws.scale(0.003, 0.25)
    folded = F.pad(changes, (0, -draws.length % phases)).unflatten(1, (-1, phases))
    drift = folded.cumsum(1) * draws.chance(0.7)[..., None]
    return cycle * strength.exp() + (drift - drift.mean(2, True)).flatten(1)[:, : draws.length]


def _long_season(draws: Draws, short: float, period: float) -> Tensor:
    """A week of days with its weekend, or a year with its holidays."""
    smooth = _repeated(draws, _shape(draws, int(period)), period)
    place = torch.arange(int(period), device=smooth.device) / period
    if period < 10 * short:
        days = round(period / short)
        levels = draws.normals(days) * draws.scale(0.03, 0.6)
        levels[:, :2] -= 2 * draws.gaussian().add(1).sign()
        special = levels[:, (place * days).long()]
    else:
        special = torch.zeros_like(smooth[:, :1])
        for _ in range(3):
            inside = (place - draws.between(0, 1)).abs() < draws.scale(0.002, 0.06)
            special = special + inside * (draws.gaussian() + 0.5) * 2
    mixed = _repeated(draws, special, period) + smooth * draws.scale(0.05, 1.5)
    return mixed.where(draws.chance(0.7), smooth)


def _seasons(draws: Draws, periods: Sequence[float]) -> Tensor:
    if not periods:
        return torch.zeros_like(draws.between(0, 1))
    daily = len(periods) > 1 or periods[0] > 53
    size = draws.scale(*((1, 80) if periods[0] > 20 else (0.3, 10))) * draws.chance(
        0.9 if daily else 0.7
    )
    total = _season(draws, periods[0]) * size
    if len(periods) > 1:
        long = _long_season(draws, *periods) * draws.chance(0.7)
        damped = (long * draws.between(0, 0.5) * draws.chance(0.5)).clamp(-2, 1).exp()
        total = total * damped + long * draws.scale(0.03, 1) * (size + 2)
    return total


def _noise(draws: Draws, unrest: Tensor) -> Tensor:
    """Autocorrelated, with outliers."""
    phi = draws.between(-0.2, 0.9) * draws.chance(0.7)
    size = draws.scale(0.1, 1.5) * draws.chance(0.85) + 0.02
    outliers = draws.events(draws.scale(0.003, 0.04) * draws.chance(0.35)) * draws.scale(3, 12)
    return size * (autoregression(draws.shocks() * unrest, phi) + outliers)


def _counts(draws: Draws, signal: Tensor) -> Tensor:
    """Whole numbers around a rate: from rare, lumpy demand to busy counters."""
    rate = draws.scale(0.03, 2).where(draws.chance(0.6), draws.scale(2, 200))
    rate = rate * (signal * draws.scale(0.1, 1.5) / (1 + rate / 3) ** 0.3).clamp(max=4).exp()
    occurs = -(-rate).expm1()
    mean, z = rate / occurs, draws.normals()
    lumps = (draws.between(0, 1) * draws.chance(0.5) / (1 + rate).sqrt() * z).exp()
    sizes = (mean + (mean - 1).clamp(min=0).sqrt() * z) * lumps
    return sizes.round().clamp(min=1) * (draws.uniforms() < occurs)


def draw_series(draws: Draws, periods: Sequence[float]) -> Tensor:
    """[series, length] values in their own units, so that zero means none."""
    fast = bool(periods) and periods[-1] > 53
    unrest = _wandering(draws, draws.scale(5, 100)) * draws.between(0.1, 0.7) * draws.chance(0.6)
    unrest = unrest.exp()  # the size of all shocks changes slowly
    pattern = _level(draws, unrest, fast) + _seasons(draws, periods)
    signal = _standardised(pattern + _noise(draws, unrest))
    size = draws.scale(0.05, 1.1)
    growing = (signal * size).clamp(max=6).exp()
    lowest = signal.amin(1, keepdim=True)
    kinds = (
        (0.25, signal - lowest + draws.scale(0.1, 20)),
        (0.07, signal + 2 * draws.gaussian()),
        (0.04, (signal + draws.between(-0.5, 1.5)).relu()),
        (0.15, _counts(draws, _standardised(pattern))),
        (0.015, (growing * draws.scale(2, 20)).round()),
        (0.005, torch.ones_like(signal)),
    )
    values = growing
    for share, kind in kinds:
        values = kind.where(draws.chance(share), values)
    return values
