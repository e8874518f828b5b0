"""Made-up series of every usual kind, drawn on the device as a function of their keys."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.runtime.keyed import derive, normal, to_normal, uniform


class Draws:
    """Random numbers for a set of series. Each call gives fresh ones, one or `length` a series."""

    def __init__(self, keys: Tensor, seed: int, length: int) -> None:
        self.keys, self.seed, self.length, self.calls = keys, seed, length, 0
        self.scalars = iter(uniform(keys, derive(seed, "scalars"), 320).split(1, dim=1))
        self.busy = self.between(0, 0.5).where(self.chance(0.28), 1.0)

    def _stream(self) -> int:
        self.calls += 1
        return derive(self.seed, self.calls)

    def between(self, low: float, high: float) -> Tensor:
        return low + (high - low) * next(self.scalars)

    def scale(self, low: float, high: float) -> Tensor:
        """Log-uniform."""
        return self.between(math.log(low), math.log(high)).exp()

    def chance(self, probability: float | Tensor) -> Tensor:
        return next(self.scalars) < probability

    def maybe(self, probability: float) -> Tensor:
        """The chance of a complication. Some series are plain, and have few of any kind."""
        return next(self.scalars) < probability * self.busy

    def gaussian(self) -> Tensor:
        return to_normal(next(self.scalars))

    def uniforms(self, length: int | None = None) -> Tensor:
        return uniform(self.keys, self._stream(), length or self.length)

    def normals(self, length: int | None = None) -> Tensor:
        return normal(self.keys, self._stream(), length or self.length)

    def shocks(self) -> Tensor:
        """Noise whose tails run from normal to heavy."""
        z, weight = self.normals(), self.between(0, 0.12) * self.maybe(0.8)
        return z * (weight * (z.square() - 2)).exp()

    def events(self, rate: Tensor) -> Tensor:
        """Normal at a share `rate` of the steps, and zero at the others."""
        u = self.uniforms() / rate.clamp(min=1e-9)
        return to_normal(u.clamp(1e-4, 0.9999)) * (u < 1)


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


def _filtered(shocks: Tensor, poles: Sequence[tuple[Tensor, int]]) -> Tensor:
    """A seasonal autoregression of the same variance: divide by each 1 - weight · B^lag."""
    length = shocks.shape[1]
    angles = -2 * math.pi / length * torch.arange(length // 2 + 1, device=shocks.device)
    response = 1 / reduce(torch.mul, (1 - w * (1j * lag * angles).exp() for w, lag in poles))
    size = torch.view_as_real(response).square().sum(2).mean(1, keepdim=True).sqrt()
    return torch.fft.irfft(torch.fft.rfft(shocks) * response, length) / size


def _swell(draws: Draws, unrest: Tensor, memory: Tensor, period: int) -> Tensor:
    """Slow departures of unit variance, as of the weather: rough or smooth, and maybe swinging."""
    inertia = memory * draws.scale(0.01, 1) * draws.chance(0.6) + 1e-3
    swings = draws.chance(0.12)
    turn = (1j * draws.between(1, 4) / memory * swings).exp()
    first = (-1 / memory).exp() * turn
    second = first.conj().where(swings, (-1 / inertia).exp())
    echo = draws.between(0.1, 0.7) * draws.chance(0.25 if period > 1 else 0)
    return _filtered(draws.shocks() * unrest, [(first, 1), (second, 1), (echo, period)])


def _walk(draws: Draws, unrest: Tensor, fast: bool) -> Tensor:
    """A walk that may revert, and a slope that may turn, slowly or at once.

    `fast` data has many steps in a year, and so little trend in each.
    """
    size = draws.scale(0.01, 0.6) if fast else draws.scale(0.05, 1.5)
    phi = 1 - draws.scale(0.002, 0.3) * draws.chance(0.6 if fast else 0.25)
    drift = draws.gaussian() * draws.scale(0.07, 2.5) * draws.maybe(0.5 if fast else 0.85)
    turns = _wandering(draws, draws.scale(1.5, 400 if fast else 60)) * draws.scale(0.05, 1.5)
    kinks = draws.events(draws.scale(0.5, 3) / draws.length).cumsum(1) * draws.scale(0.1, 1)
    slope = drift + turns * draws.maybe(0.4 if fast else 0.65) + kinks * draws.maybe(0.15)
    slope = slope * (draws.scale(0.003, 0.2) if fast else 1)
    walk = autoregression((draws.maybe(0.7) | draws.chance(0.3)) * draws.shocks() * unrest, phi)
    return size * (walk + slope.cumsum(1))


def _breaks(draws: Draws) -> Tensor:
    """Shifts that last, spells in a second regime, and bursts that fade."""
    shifts = draws.events(draws.scale(0.5 / draws.length, 0.02) * draws.maybe(0.35)).cumsum(1)
    draw, rate = draws.uniforms(), draws.scale(1 / draws.length, 0.05) * draws.maybe(0.14)
    steps = torch.arange(draws.length, device=draw.device)
    began, ended = draw < rate, draw > 1 - draws.scale(0.005, 0.5)
    spells = (steps * began).cummax(1).values > (steps * ended).cummax(1).values
    bursts = draws.events(draws.scale(0.002, 0.05) * draws.maybe(0.28))
    bursts = bursts.abs().where(draws.chance(0.7), bursts) * (draws.gaussian() + 0.5).sign()
    bursts = autoregression(bursts, (-1 / draws.scale(0.5, 15)).exp())
    return (
        shifts * draws.scale(1, 25)
        + spells * draws.gaussian() * draws.scale(2, 20)
        + bursts * draws.scale(2, 15)
    )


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
    values = values - values.mean(1, keepdim=True)
    return values / (values.square().mean(1, keepdim=True).sqrt() + 1e-6)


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
    drift = folded.cumsum(1) * draws.maybe(0.8)[..., None]
    return (
        cycle * (strength * draws.maybe(1)).exp()
        + (drift - drift.mean(2, True)).flatten(1)[:, : draws.length]
    )


def _long_season(draws: Draws, short: float, period: float) -> Tensor:
    """A week of days with its weekend, or a year with its holidays."""
    place = torch.arange(int(period), device=draws.keys.device) / period
    smooth = _shape(draws, int(period))
    if period < 10 * short:
        days = round(period / short)
        levels = draws.normals(days) * draws.scale(0.03, 0.6)
        levels[:, :2] -= 2 * draws.gaussian().add(1).sign()
        special = levels[:, (place * days).long()]
    else:
        special = torch.zeros_like(smooth)
        for _ in range(4):
            inside = (place - draws.between(0, 1)).abs() < draws.scale(0.5 / period, 0.05)
            special = special + inside * draws.gaussian() * 2.5
    mixed = special + smooth * draws.scale(0.05, 2)
    return _repeated(draws, mixed.where(draws.chance(0.6), smooth), period)


def _seasons(draws: Draws, periods: Sequence[float], swell: Tensor) -> tuple[Tensor, Tensor]:
    """The cycles, and how much they raise the unrest at each step."""
    if not periods:
        return torch.zeros_like(swell), torch.zeros_like(swell)
    first, yearly = periods[0], periods[-1] > 30 * periods[0]
    hours = (len(periods) > 1 and not yearly) or first > 53
    size = draws.scale(*((0.7, 60) if hours else (0.5, 30) if first > 20 else (0.3, 12)))
    size = size * (draws.maybe(0.85 if hours else 0.5) | draws.chance(0.5))
    cycle = _season(draws, first)
    if 50 < first < 53:  # a year of weeks has holidays too
        cycle = _long_season(draws, 1, first).where(draws.chance(0.35), cycle)
    stir = cycle * draws.gaussian().add(0.5) * 0.3 * draws.maybe(0.55)
    total = cycle * size * (swell * draws.gaussian() * 0.2 * draws.maybe(0.55)).clamp(-2, 1).exp()
    if len(periods) > 1:
        long = _long_season(draws, *periods) * (
            draws.maybe(0.65 if yearly else 0.45) | draws.chance(0.25)
        )
        damped = (long * draws.between(0, 0.5) * draws.chance(0.5)).clamp(-2, 1).exp()
        total = total * damped + long * draws.scale(0.03, 4 if yearly else 1) * (size + 2)
        stir = stir + long * draws.gaussian() * 0.25 * draws.maybe(0.55)
    for period in periods:  # a stormy time of the day or year need not be a high or a low one
        turns = torch.arange(draws.length, device=swell.device) / period + draws.between(0, 1)
        wave = ((2 * math.pi * turns).sin() + draws.between(-0.7, 0.7)) * draws.scale(1, 10)
        stir = stir + wave.tanh() * draws.between(0.2, 1.1) * draws.chance(0.15)
    return total, stir.clamp(-1.5, 1.5)


def _noise(draws: Draws, unrest: Tensor) -> Tensor:
    """Autocorrelated, with outliers."""
    phi = draws.between(-0.3, 0.9) * draws.chance(0.6)
    size = draws.scale(0.1, 1.5) * draws.chance(0.82) + 0.01
    outliers = draws.events(draws.scale(0.003, 0.04) * draws.maybe(0.4)) * draws.scale(3, 12)
    return size * (autoregression(draws.shocks() * unrest, phi) + outliers)


def _counts(draws: Draws, signal: Tensor) -> Tensor:
    """Whole numbers around a rate: from rare, lumpy demand to busy counters."""
    rate = draws.scale(0.03, 2).where(draws.chance(0.55), draws.scale(2, 200))
    swing = draws.scale(0.1, 1.5) * draws.maybe(1) / (1 + rate / 3) ** 0.3
    rate = rate * (signal * swing).clamp(max=4).exp()
    occurs = -(-rate).expm1()
    mean, z = rate / occurs, draws.normals()
    lumps = (draws.between(0, 1) * draws.maybe(0.6) / (1 + rate).sqrt() * z).exp()
    sizes = (mean + (mean - 1).clamp(min=0).sqrt() * z) * lumps
    return sizes.round().clamp(min=1) * (draws.uniforms() < occurs)


def _curve(draws: Draws, cycles: Tensor, noise: Tensor) -> Tensor:
    """A line, a steady rate or a rise to saturation, with little else."""
    steps = torch.arange(-draws.length, 0.0, device=noise.device) + draws.between(0, 60)
    rate = draws.scale(0.002, 0.06) * draws.gaussian().sign()
    growth = (rate * steps).clamp(-8, 8)
    line = (1 + growth).where(draws.chance(0.6), 1 - growth.abs().amax(1, True) - growth).abs()
    level = line.where(draws.chance(0.5), growth.exp().where(draws.chance(0.75), growth.sigmoid()))
    wiggle = _standardised(noise + cycles * draws.chance(0.4)) * draws.scale(0.002, 0.1)
    return level + wiggle * level.where(draws.chance(0.6), 1.0)


def _share(draws: Draws, signal: Tensor) -> Tensor:
    """A part of a whole, which rises or falls ever more slowly as it nears its limit."""
    steps = torch.arange(-draws.length, 0.0, device=signal.device)
    rate = draws.scale(0.012, 0.12)
    odds = draws.between(2, 6) + rate * (steps + draws.between(0, 40))
    odds = odds.where(draws.chance(0.8), -odds).clamp(-8, 8)
    return (odds + signal * draws.scale(0.02, 0.4)).sigmoid()


def _held(draws: Draws, values: Tensor) -> Tensor:
    """A value that is only now and then set anew, as a price is."""
    steps = torch.arange(draws.length, device=values.device)
    return values.gather(1, (steps * (draws.uniforms() < draws.scale(0.02, 0.4))).cummax(1).values)


def draw_series(draws: Draws, periods: Sequence[float]) -> Tensor:
    """[series, length] values in their own units, so that zero means none."""
    fast, first = bool(periods) and periods[-1] > 53, int(periods[0]) if periods else 1
    hours = fast and periods[-1] < 30 * periods[0]
    unrest = _wandering(draws, draws.scale(5, 300 if fast else 100))
    unrest = (unrest * draws.between(0.1, 0.7) * draws.maybe(0.8)).exp()  # the size of all shocks
    memory = draws.scale(0.1 * first, 8 * first) if hours else draws.scale(1, 30)
    swell = _swell(draws, unrest, memory, first)
    cycles, stir = _seasons(draws, periods, swell)
    swell = swell * draws.maybe(0.95 if hours else 0.65 if fast or first > 20 else 0.3)
    swell = swell * (stir / 2).exp() * (draws.scale(1, 30) if hours else draws.scale(0.5, 8))
    noise = _noise(draws, unrest * stir.exp())
    pattern = _walk(draws, unrest, fast) + _breaks(draws) + swell + cycles
    signal = _standardised(pattern + noise)

    growing = (signal * draws.scale(0.05, 1.1)).clamp(max=6).exp()
    shifted = signal - signal.amin(1, keepdim=True) + draws.scale(0.1, 200)
    counts, cut = _counts(draws, _standardised(pattern)), draws.between(-0.7, 1.2)
    sunny = (_standardised(cycles) + cut / 2).relu() * (
        2 * signal.roll(first // 2, 1) + 1
    ).sigmoid()
    kinds = (
        (1 - 0.7 * draws.busy, shifted),
        (0.08, signal + 2 * draws.gaussian()),
        (0.05, (signal + cut).relu()),
        (0.015, (_standardised(swell + noise) - draws.between(0.5, 1.8)).relu().square()),
        (0.05 * hours, sunny),
        (0.025, shifted.minimum(shifted.mean(1, keepdim=True) + cut)),
        (0.13, counts),
        (0.025, counts.cumsum(1)),
        (0.005, growing.cumsum(1) % draws.scale(5, 100)),
        (0.015, _held(draws, shifted)),
        (0.02, (growing * draws.scale(2, 20)).round()),
        (0.02 if fast else 0.05, _curve(draws, cycles, noise)),
        (
            0.01 if fast else 0.1 if first > 50 else 0.02,
            _share(draws, _standardised(noise + swell)),
        ),
        (0.003, torch.ones_like(signal)),
    )
    values = growing
    for share, kind in kinds:
        values = kind.where(draws.chance(share), values)
    return values
