"""A seasonal profile estimated from the context itself, for a period of any length.

The context is folded into [cycles, phases], the latest cycle first. A small network looks at how
alike the cycles are, and chooses how to average them: over how many, how smoothly, how robustly,
and whether the season grows with the level.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.data.batch import History
from distdiff.models.layers import mlp

CYCLES = 32
_BANDS = (1, 2, 4, 8)  # distances between cycles whose likeness is reported
_RECENT = 4
_EVIDENCE = 3 * (len(_BANDS) + 1 + _RECENT * (_RECENT + 1) // 2) + 9
_TINY, _FACTORS = 1e-12, (0.2, 5.0)
_LEAST_HEIGHT = 0.01  # deviations; a cycle of zeros lies a rounding error above zero


class Season(NamedTuple):
    """value = adjusted · factor + shift, where both are measured from the data's own zero."""

    factor: Tensor  # [rows, context + horizon]; each cycle's is made from the other cycles
    shift: Tensor  # likewise
    profile: Tensor  # [rows, horizon] what both add at the latest cycle's level
    deviation: Tensor  # [rows, horizon] how far past cycles strayed from it at each lead's phase
    surprise: Tensor  # [rows, horizon] how far the latest one did, with its sign
    summary: Tensor  # [rows, width]

    def remove(self, context: Tensor, zero: Tensor) -> Tensor:
        factor, shift = self.factor[:, : context.shape[1]], self.shift[:, : context.shape[1]]
        known = context.nan_to_num()  # a NaN would spoil the factor's gradient
        adjusted = known + ((known - zero) * (1 - factor) - shift) / factor
        return adjusted.masked_fill(context.isnan(), torch.nan)

    def restore(self, future: Tensor, zero: Tensor) -> Tensor:
        factor, shift = self.factor[:, -future.shape[1] :], self.shift[:, -future.shape[1] :]
        return future + (future - zero) * (factor - 1) + shift


def _places(steps: Tensor, period: float, context: int) -> tuple[Tensor, Tensor]:
    """The cycle and phase of each step. Cycle 0 is the future, and cycle 1 ends at the origin."""
    reach = context + math.ceil(period)  # a change of the clocks moves a step by less than a cycle
    every = torch.arange(-reach, steps.shape[1] - context + math.ceil(period), device=steps.device)
    cycle = ((every + 0.5) / period).floor()
    phase = (every - (cycle * period).round()).clamp(0, int(period) - 1).long()
    index = (steps + reach).clamp(0, len(every) - 1)
    return (-cycle).clamp(min=0).long()[index], phase[index]


def _ratio(sums: Tensor, counts: Tensor) -> Tensor:
    """NaN where the count is zero, without a NaN in the gradient."""
    return (sums / counts.clamp(min=1)).masked_fill(counts == 0, torch.nan)


def _fold(values: Tensor, cycle: Tensor, phase: Tensor, cycles: int, phases: int) -> Tensor:
    """[rows, context] -> [rows, cycles, phases], NaN where there is no value."""
    cells = cycle.clamp(max=cycles + 1) * phases + phase
    empty = values.new_zeros(len(values), (cycles + 2) * phases)
    sums = empty.scatter_add(1, cells, values.nan_to_num())
    counts = empty.scatter_add(1, cells, (~values.isnan()).float())
    return _ratio(sums, counts).view(-1, cycles + 2, phases)[:, 1:-1]


def _detrended(folded: Tensor) -> tuple[Tensor, Tensor]:
    """Departures from a line through each cycle, and those lines' [rows, cycles, 1] levels."""
    counts = (~folded.isnan()).sum(2, keepdim=True)
    whole = counts >= 0.75 * counts.amax(1, keepdim=True)  # half a cycle's mean is no level
    level = _ratio(folded.nan_to_num().sum(2, keepdim=True), counts).where(whole, torch.nan)
    rise = F.pad(-level.diff(dim=1), (0, 0, 1, 1), value=torch.nan)
    rises = torch.stack([rise[:, 1:], rise[:, :-1]])
    slope = rises.nan_to_num().sum(0) / (~rises.isnan()).sum(0).clamp(min=1)
    phases = folded.shape[2]
    within = (torch.arange(phases, device=folded.device) - (phases - 1) / 2) / phases
    return folded - level - slope * within, level


def _smoothed(cycles: Tensor, share: float) -> Tensor:
    """A moving average around the cycle, over about this share of it."""
    reach = max(1, round(cycles.shape[2] * share / 2))
    sums = torch.cat([cycles[..., -reach - 1 :], cycles, cycles[..., :reach]], dim=2).cumsum(2)
    return (sums[..., 2 * reach + 1 :] - sums[..., : -2 * reach - 1]) / (2 * reach + 1)


def _likeness(cycles: Tensor, present: Tensor, size: Tensor) -> list[Tensor]:
    """Correlations between cycles, by distance and among the latest, and the latest's sizes."""
    gram = cycles @ cycles.mT
    energy = gram.diagonal(dim1=1, dim2=2) + _TINY
    pairs = present[:, :, None] * present[:, None]
    scores = (0.999 * gram * (energy[:, :, None] * energy[:, None]).rsqrt()).atanh()
    bands = [
        scores.diagonal(d, 1, 2).sum(1) / pairs.diagonal(d, 1, 2).sum(1).clamp(min=1)
        for d in _BANDS
    ]
    overall = scores.triu(1).sum((1, 2)) / pairs.triu(1).sum((1, 2)).clamp(min=1)
    first, second = torch.triu_indices(_RECENT, _RECENT, 1, device=cycles.device)
    sizes = ((energy / size).log() / 2).clamp(-4, 2) * present / 2
    return [torch.stack([*bands, overall], 1), scores[:, first, second], sizes[:, :_RECENT]]


def _evidence(departures: Tensor, present: Tensor, growth: Tensor, height: Tensor) -> Tensor:
    """[rows, _EVIDENCE] statistics that no change of units moves."""
    count = present.sum(1, keepdim=True).clamp(min=1)
    energy = departures.square().sum(2)
    size = energy.sum(1, keepdim=True) / count + _TINY
    views = departures, departures - departures.roll(1, 2), _smoothed(departures, 1 / 6)
    likeness = [part for view in views for part in _likeness(view, present, size)]

    # Regress log amplitude on log level: the slope is 1 for a multiplicative season.
    x, y = growth * present, (energy / size + 1e-3).log() / 2 * present
    x = (x - x.sum(1, keepdim=True) / count) * present
    variance = x.square().sum(1, keepdim=True)
    slopes = [(x * y).sum(1, keepdim=True) / (variance + prior) for prior in (0.01, 0.2)]
    peak = departures.square().amax((1, 2))[:, None] * departures.shape[2] / size
    period = torch.full_like(count, math.log(min(departures.shape[2], 400)) / 3)
    # So is one whose noise is larger at its peaks, or whose troughs come close to zero.
    shape = departures.sum(1) / count
    noise = ((departures - shape[:, None]).abs() * present[..., None]).sum(1)
    lopsided = (noise * shape).sum(1, True) / (
        noise.sum(1, True) * shape.abs().mean(1, True) + _TINY
    )
    depth = (shape.amin(1, True) / height[:, 0]).nan_to_num().clamp(-1.5, 0)
    others = [
        2 * lopsided,
        2 * depth,
        variance.sqrt().asinh(),
        count.log() / 2,
        1 / count,
        peak.log1p() / 3,
        period,
    ]
    return torch.cat([*likeness, *(slope.clamp(-2, 3) for slope in slopes), *others], dim=1)


class SeasonEstimator(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width
        self.read = mlp(_EVIDENCE, 2 * width, width)
        self.choose = nn.Linear(width, 10)
        nn.init.zeros_(self.choose.weight)
        nn.init.zeros_(self.choose.bias)

    def _absent(self, history: History) -> Season:
        """What stands for a season that the data lacks."""
        zeros, rows = history.context.new_zeros, len(history.context)
        future = zeros(rows, history.horizon)
        summary = zeros(rows, self.width)
        if self.training:  # DDP waits for a gradient of every weight
            summary = summary + 0 * sum(weight.sum() for weight in self.parameters())
        nothing = zeros(history.steps.shape)
        return Season(1 + nothing, nothing, future, future, future, summary)

    def forward(self, history: History, period: float | None) -> Season:
        if period is None:
            return self._absent(history)
        context = history.context.shape[1]
        phases, cycles = int(period), min(max(math.ceil(context / period), _RECENT), CYCLES)
        cycle, phase = _places(history.steps, period, context)
        folded = _fold(history.context, cycle[:, :context], phase[:, :context], cycles, phases)
        departures, level = _detrended(folded)
        seen = (~departures.isnan()).float()
        departures, present = departures.nan_to_num(), seen.amax(2)
        height = level.detach() - history.zero[..., None]
        positive = (height[:, :1] > _LEAST_HEIGHT) & ~(height <= _LEAST_HEIGHT).any(1, keepdim=True)
        height = height.where(~height.isnan(), height[:, :1]).where(positive, math.inf)
        growth = (height / height[:, :1]).log().nan_to_num().clamp(-3, 3)

        summary = F.gelu(self.read(_evidence(departures.detach(), present, growth[..., 0], height)))
        memory, gain, power, robustness, smoothing = self.choose(summary)[:, None].split(
            [4, 1, 1, 1, 3], dim=2
        )
        # Bring every cycle to the latest one's level, as far as the season follows the level.
        power = (2 * power).sigmoid() * positive
        stretch = (power * growth).exp()
        departures = departures / stretch
        trust = seen / (1 + (robustness - 3).exp() * _outlying(departures.detach(), seen))
        weights = _weights(memory, cycles)
        profile = weights @ (departures * trust) / (weights @ trust + _TINY)
        views = profile, _smoothed(profile, 1 / 50), _smoothed(profile, 1 / 8)
        shares = (smoothing + smoothing.new_tensor([2, 0, 0])).softmax(2) * (3 * gain).sigmoid()
        profile = torch.einsum("vrcp,rv->rcp", torch.stack(views), shares[:, 0])

        misses = ((departures - profile[:, 1:]) * seen).detach()
        deviation = misses.abs().sum(1) / seen.sum(1).clamp(min=1)
        profile = profile * F.pad(stretch, (0, 0, 1, 0), value=1.0)
        height = torch.cat([height[:, :1], height], dim=1)
        factor = (1 + power * profile / height).clamp(*_FACTORS)
        shift = profile - (factor - 1) * height.where(positive, 0)
        cells, ahead = cycle.clamp(max=cycles) * phases + phase, phase[:, context:]
        return Season(
            factor.flatten(1).gather(1, cells),
            shift.flatten(1).gather(1, cells),
            profile[:, 0].gather(1, ahead),
            deviation.gather(1, ahead),
            misses[:, 0].gather(1, ahead),
            summary,
        )


def _outlying(departures: Tensor, seen: Tensor) -> Tensor:
    """Each cell's squared distance from its phase's mean, in typical distances."""
    mean = departures.sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp(min=1)
    distance = (departures - mean).abs() * seen
    typical = distance.sum((1, 2), keepdim=True) / seen.sum((1, 2), keepdim=True).clamp(min=1)
    return (distance / (typical + _TINY)).square()


def _weights(memory: Tensor, cycles: int) -> Tensor:
    """[rows, 1 + cycles, cycles] weight of each past cycle for the future and for each other."""
    distance = torch.arange(1, cycles + 1, device=memory.device)
    decays = memory.new_tensor([0.03, 0.5, 0.8, 0.96])[:, None]
    kernel = (2 * memory[:, 0]).softmax(1) @ ((1 - decays) * decays ** (distance - 1))
    apart = (torch.arange(cycles + 1, device=memory.device)[:, None] - distance).abs()
    return F.pad(kernel, (1, 0))[:, apart]
