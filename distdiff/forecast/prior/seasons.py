"""A seasonal profile estimated from the context itself, for a period of any length.

The context is folded into [cycles, phases], the latest cycle first. A small network looks at how
alike the cycles are, and chooses how to average them: over how many, how smoothly, how robustly,
and whether the season grows with the level.
"""

import math
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.data.batch import History
from distdiff.networks.constants import constant, numbers
from distdiff.networks.layers import mlp

CYCLES = 32
_BANDS = (1, 2, 4, 8)  # distances between cycles whose likeness is reported
_RECENT = 4
_EVIDENCE = 3 * (len(_BANDS) + 1 + _RECENT * (_RECENT + 1) // 2) + 9
_TINY, _FACTORS = 1e-12, (0.2, 5.0)
_SHORT_CYCLE = 100  # phases; up to here, a product with a matrix is the faster moving average
_MEMORIES = (0.03, 0.5, 0.8, 0.96)  # decays of a cycle's weight with its distance
_RECALLED_CYCLES, _LEAST_PART = 7, 0.15
DETAILS = 8
_LEAST_HEIGHT = 0.01  # deviations; a cycle of zeros lies a rounding error above zero


class Season(NamedTuple):
    """value = adjusted · factor + shift, where both are measured from the data's own zero."""

    factor: Tensor  # [rows, context + horizon]; each cycle's is made from the other cycles
    shift: Tensor  # likewise
    profile: Tensor  # [rows, horizon] what both add at the latest cycle's level
    deviation: Tensor  # [rows, horizon] how far past cycles strayed from it at each lead's phase
    surprise: Tensor  # [rows, horizon] how far the latest one did, with its sign
    summary: Tensor  # [rows, width]
    details: Tensor  # [rows, horizon, DETAILS or 0]

    def remove(self, context: Tensor, zero: Tensor) -> Tensor:
        factor, shift = self.factor[:, : context.shape[1]], self.shift[:, : context.shape[1]]
        known = context.nan_to_num()  # a NaN would spoil the factor's gradient
        return context + ((known - zero) * (1 - factor) - shift) / factor

    def restore(self, future: Tensor, zero: Tensor) -> Tensor:
        factor, shift = self.factor[:, -future.shape[1] :], self.shift[:, -future.shape[1] :]
        return future + (future - zero) * (factor - 1) + shift


@constant
def _calendar(period: float, context: int, horizon: int, device: torch.device) -> Tensor:
    """[2, steps] the cycle and phase of each step, from a cycle before the context to one after."""
    margin = math.ceil(period)  # a change of the clocks moves a step by less than a cycle
    every = torch.arange(-context - margin, horizon + margin, device=device)
    cycle = ((every + 0.5) / period).floor()
    phase = (every - (cycle * period).round()).clamp(0, int(period) - 1)
    return torch.stack([(-cycle).clamp(min=0), phase]).long()


def _places(history: History, period: float) -> tuple[Tensor, Tensor]:
    """The cycle and phase of each step. Cycle 0 is the future, and cycle 1 ends at the origin.

    They have a single row if all rows share their steps.
    """
    context, steps = history.context.shape[1], history.steps
    calendar = _calendar(period, context, history.horizon, steps.device)
    index = (steps if steps.stride(0) else steps[:1]) + context + math.ceil(period)
    cycle, phase = calendar[:, index.clamp(0, calendar.shape[1] - 1)]
    return cycle, phase


def fold(history: History, period: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """[rows, cycles, phases] means of the context, and 1 where there is any value, else 0. Then
    each step's cycle and phase."""
    values, (rows, context) = history.context, history.context.shape
    phases, cycles = int(period), min(max(math.ceil(context / period), _RECENT), CYCLES)
    cycle, phase = _places(history, period)
    cells = cycle[:, :context].clamp(max=cycles + 1) * phases + phase[:, :context]
    both = torch.stack([values.nan_to_num(), (values.detach() * 0 + 1).nan_to_num()])
    empty = values.new_zeros(2, rows, (cycles + 2) * phases)
    added = empty.scatter_add_(2, cells.expand(2, rows, -1), both)
    sums, counts = added.view(2, rows, cycles + 2, phases)[:, :, 1:-1]
    counts = counts.detach()
    return sums / counts.clamp(min=1), counts.clamp(max=1), cycle, phase


@constant
def _ramp(phases: int, device: torch.device) -> Tensor:
    return (torch.arange(phases, device=device) - (phases - 1) / 2) / phases


def _detrended(
    folded: Tensor, seen: Tensor, level: Tensor, whole: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Departures from a line through each cycle, where they count, and those lines' levels."""
    seen = seen * whole
    linked = whole[:, 1:] & whole[:, :-1]
    rises = F.pad(torch.cat([-level.diff(dim=1) * linked, linked], 2), (0, 0, 1, 1))
    rise, links = (rises[:, 1:] + rises[:, :-1]).chunk(2, 2)
    line = torch.addcmul(level, rise / links.clamp(min=1), _ramp(folded.shape[2], folded.device))
    return (folded - line) * seen, seen, level.detach().where(whole, torch.nan)


def _moving_average(cycles: Tensor, share: float) -> Tensor:
    reach = max(1, round(cycles.shape[-1] * share / 2))
    sums = torch.cat([cycles[..., -reach - 1 :], cycles, cycles[..., :reach]], dim=-1).cumsum(-1)
    return (sums[..., 2 * reach + 1 :] - sums[..., : -2 * reach - 1]) / (2 * reach + 1)


@constant
def _smoother(phases: int, share: float, device: torch.device) -> Tensor:
    return _moving_average(torch.eye(phases, device=device), share)


def smoothed(cycles: Tensor, share: float) -> Tensor:
    """A moving average around the cycle, over about this share of it."""
    if cycles.shape[2] > _SHORT_CYCLE:
        return _moving_average(cycles, share)
    return cycles @ _smoother(cycles.shape[2], share, cycles.device)


@constant
def _pairs(cycles: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Where each pair of cycles lies in a flat Gram matrix, and [pairs, groups] what it counts for:
    its band of distance, all pairs, and by itself if both are among the latest."""
    first, second = torch.triu_indices(cycles, cycles, 1, device=device)
    groups = [*(second - first == distance for distance in _BANDS), first >= 0]
    groups += [(first == i) & (second == j) for i, j in combinations(range(_RECENT), 2)]
    return first * cycles + second, torch.stack(groups, 1).float()


def _likeness(views: Tensor, present: Tensor, size: Tensor) -> Tensor:
    """Correlations between the cycles of [rows, views, cycles, phases], and the latest's sizes."""
    places, groups = _pairs(views.shape[2], views.device)
    gram = views @ views.mT
    energy = gram.diagonal(dim1=2, dim2=3) + _TINY
    norm = energy.rsqrt()
    correlations = (gram * (0.999 * norm[..., None]) * norm[:, :, None]).flatten(2)
    scores = correlations.gather(2, places.expand(*views.shape[:2], -1)).atanh() @ groups
    counts = (present[:, :, None] * present[:, None]).flatten(1).index_select(1, places) @ groups
    sizes = (energy[..., :_RECENT] / size[..., None]).log().clamp(-8, 4) * present[
        :, None, :_RECENT
    ]
    return torch.cat([scores / counts.clamp(min=1)[:, None], sizes / 4], 2).flatten(1)


def _evidence(departures: Tensor, present: Tensor, growth: Tensor, height: Tensor) -> Tensor:
    """[rows, _EVIDENCE] statistics that no change of units moves."""
    count = present.sum(1, keepdim=True).clamp(min=1)
    energy = (squares := departures.square()).sum(2)
    size = energy.sum(1, keepdim=True) / count + _TINY
    views = departures, departures - departures.roll(1, 2), smoothed(departures, 1 / 6)
    likeness = _likeness(torch.stack(views, 1), present, size)

    # Regress log amplitude on log level: the slope is 1 for a multiplicative season.
    x, y = growth * present, (energy / size + 1e-3).log() / 2 * present
    x = (x - x.sum(1, keepdim=True) / count) * present
    variance = x.square().sum(1, keepdim=True)
    slopes = [(x * y).sum(1, keepdim=True) / (variance + prior) for prior in (0.01, 0.2)]
    peak = squares.amax((1, 2))[:, None] * departures.shape[2] / size
    period = torch.full_like(count, math.log(min(departures.shape[2], 400)) / 3)
    # So is one whose noise is larger at its peaks, or whose troughs come close to zero.
    shape = departures.sum(1) / count
    noise = (departures - shape[:, None]).abs_().mul_(present[..., None]).sum(1)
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
    return torch.cat([likeness, *(slope.clamp(-2, 3) for slope in slopes), *others], dim=1)


class SeasonEstimator(nn.Module):
    evidence_size, details_size, evidence_limit = _EVIDENCE, 0, math.inf

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width
        self.read = mlp(self.evidence_size, 2 * width, width)
        self.choose = nn.Linear(width, 10)
        nn.init.zeros_(self.choose.weight)
        nn.init.zeros_(self.choose.bias)

    def _absent(self, history: History) -> Season:
        """What stands for a season that the data lacks."""
        zeros, rows = history.context.new_zeros, len(history.context)
        future = zeros(rows, history.horizon)
        summary = zeros(rows, self.width)
        if self.training:  # DDP waits for a gradient of every weight
            summary = (
                summary
                + torch.cat([weight.flatten()[:1] for weight in self.parameters()]).sum() * 0
            )
        nothing = zeros(history.steps.shape)
        details = zeros(rows, history.horizon, self.details_size)
        return Season(1 + nothing, nothing, future, future, future, summary, details)

    def _levels(self, folded: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """[rows, cycles, 1] each cycle's level, and whether it counts. Half a cycle's is none."""
        counts = seen.sum(2, keepdim=True)
        whole = (counts >= 0.75 * counts.amax(1, keepdim=True)) & (counts > 0)
        return folded.sum(2, keepdim=True) / counts.clamp(min=1), whole

    def _more_evidence(self, departures: Tensor, seen: Tensor) -> list[Tensor]:
        return []

    def _details(self, folded: Tensor, seen: Tensor, misses: Tensor, ahead: Tensor) -> Tensor:
        return folded.new_zeros(*ahead.shape, 0)

    def forward(self, history: History, period: float | None) -> Season:
        if period is None:
            return self._absent(history)
        folded, seen, cycle, phase = fold(history, period)
        context, (cycles, phases) = history.context.shape[1], folded.shape[1:]
        departures, seen, level = _detrended(folded, seen, *self._levels(folded, seen))
        present, height = seen.amax(2), level - history.zero[..., None]
        positive = (height[:, :1] > _LEAST_HEIGHT) & ~(height <= _LEAST_HEIGHT).any(1, keepdim=True)
        height = height.where(~height.isnan(), height[:, :1]).where(positive, math.inf)
        growth = (height / height[:, :1]).log().nan_to_num().clamp(-3, 3)

        evidence = _evidence(departures.detach(), present, growth[..., 0], height)
        evidence = evidence.clamp(-self.evidence_limit, self.evidence_limit)
        more = self._more_evidence(departures.detach(), seen)
        summary = F.gelu(self.read(torch.cat([evidence, *more], 1)))
        memory, gain, power, robustness, smoothing = self.choose(summary)[:, None].split(
            [4, 1, 1, 1, 3], dim=2
        )
        # Bring every cycle to the latest one's level, as far as the season follows the level.
        power = (2 * power).sigmoid() * positive
        stretch = (power * growth).exp()
        departures = departures / stretch
        outlying = _outlying(departures.detach(), seen)
        trust = seen / (1 + (robustness - 3).clamp(max=50).exp() * outlying)
        # Each cycle's profile, and the future's, is a weighted mean of the other cycles.
        kernels = _kernels(cycles, memory.device)
        weights = ((2 * memory[:, 0]).softmax(1) @ kernels).view(-1, 1 + cycles, cycles)
        profile = weights @ (departures * trust) / (weights @ trust + _TINY)
        shares = (smoothing + numbers((2.0, 0.0, 0.0), smoothing.device)).softmax(2)
        plain, fine, coarse = (shares * (3 * gain).sigmoid()).split(1, 2)
        profile = (
            plain * profile + fine * smoothed(profile, 1 / 50) + coarse * smoothed(profile, 1 / 8)
        )

        with torch.no_grad():
            misses = (departures - profile[:, 1:]).mul_(seen)
            deviation = misses.abs().sum(1) / seen.sum(1).clamp(min=1)
        profile = profile * F.pad(stretch, (0, 0, 1, 0), value=1.0)
        height = torch.cat([height[:, :1], height], dim=1)
        growing = (profile * (power / height)).clamp(_FACTORS[0] - 1, _FACTORS[1] - 1)
        shift = profile - growing * height.where(positive, 0)
        cells = (cycle.clamp(max=cycles) * phases + phase).expand(len(profile), -1)
        ahead = phase[:, context:].expand(len(profile), -1)
        return Season(
            1 + growing.flatten(1).gather(1, cells),
            shift.flatten(1).gather(1, cells),
            profile[:, 0].gather(1, ahead),
            deviation.gather(1, ahead),
            misses[:, 0].gather(1, ahead),
            summary,
            self._details(folded.detach(), seen, misses, ahead),
        )


class CloseEstimator(SeasonEstimator):
    """This estimator of a season also uses incomplete cycles, and gives each lead earlier cycles'
    values at its phase."""

    evidence_size, details_size = _EVIDENCE + 3 * _RECENT - 2, DETAILS
    evidence_limit = 12.0  # one burst in a long cycle makes some of it thousands

    def _levels(self, folded: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """Estimate the level of an incomplete cycle from its values less the seasonal shape."""
        level, whole = super()._levels(folded, seen)
        counts, kept = seen.sum(2, keepdim=True), seen * whole
        shape = ((folded - level) * kept).sum(1, True) / kept.sum(1, True).clamp(min=1)
        level = level - (shape * seen).sum(2, keepdim=True) / counts.clamp(min=1)
        return level, counts >= (_LEAST_PART * counts.amax(1, keepdim=True)).clamp(min=2)

    def _more_evidence(self, departures: Tensor, seen: Tensor) -> list[Tensor]:
        """How much of the latest cycles is seen, and how far the last is from each of them."""
        both = seen[:, :1] * seen[:, 1:_RECENT]
        last, others = departures[:, :1] * both, departures[:, 1:_RECENT] * both
        distances = []
        for a, b in (last, others), (last - last.roll(1, 2), others - others.roll(1, 2)):
            apart, together = ((x.abs().sum(2) + 1e-6) for x in (a - b, a + b))
            distances.append((apart / together).log().clamp(-4, 2))
        return [seen[:, :_RECENT].mean(2), *distances]

    @torch.no_grad()
    def _details(self, folded: Tensor, seen: Tensor, misses: Tensor, ahead: Tensor) -> Tensor:
        """Describe each lead's phase by the last cycle's value and the median one, NaN if there is
        none; the smoothed latest miss; the range below and above that median; and the usual miss
        there, at the origin and over the whole cycle."""
        cycles = min(folded.shape[1], _RECALLED_CYCLES)
        places = ahead[:, None].expand(-1, cycles, -1)
        known = seen[:, :cycles].gather(2, places).mT > 0
        values = folded[:, :cycles].gather(2, places).mT
        ordered, count = values.where(known, math.inf).sort(2).values, known.sum(2, keepdim=True)
        ranks = torch.cat([0 * count, (count - 1) // 2, count // 2, count - 1], 2).clamp(min=0)
        low, lower, upper, high = ordered.gather(2, ranks).where(count > 0, torch.nan).unbind(2)
        median, last = (lower + upper) / 2, values[..., 0].where(known[..., 0], torch.nan)

        usual = misses.abs().sum(1) / seen.sum(1).clamp(min=1)
        latest, smooth = smoothed(torch.stack([misses[:, 0], usual], 1), 1 / 8).unbind(1)
        ranges = (median - low).nan_to_num(), (high - median).nan_to_num()
        overall = (part.expand_as(median) for part in (smooth[:, -1:], usual.mean(1, True)))
        there = latest.gather(1, ahead), smooth.gather(1, ahead)
        return torch.stack([last, median, there[0], *ranges, there[1], *overall], 2)


def _outlying(departures: Tensor, seen: Tensor) -> Tensor:
    """Each cell's squared distance from its phase's mean, in typical distances."""
    counts = seen.sum(1, keepdim=True)
    distance = (
        (departures - departures.sum(1, keepdim=True) / counts.clamp(min=1)).abs_().mul_(seen)
    )
    typical = distance.sum((1, 2), keepdim=True) / counts.sum(2, keepdim=True).clamp(min=1)
    return distance.div_(typical + _TINY).square_()


@constant
def _kernels(cycles: int, device: torch.device) -> Tensor:
    """[memories, (1 + cycles) · cycles] weights of each past cycle for the future and the rest."""
    places = torch.arange(cycles + 1, device=device)
    apart = (places[:, None] - places[1:]).abs().flatten()
    decays = numbers(_MEMORIES, device)[:, None]
    return (1 - decays) * decays ** (apart - 1) * (apart > 0)
