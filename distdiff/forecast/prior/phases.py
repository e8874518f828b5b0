"""What earlier cycles say beside their mean: where a series rests, where it is volatile, and which
stretch was a slump. `synthetic-3` was trained with these readings, which have no weights."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.data.batch import History
from distdiff.diffusion.condition import Condition
from distdiff.forecast.effects.filters import TINY, level, mean, steps_per_day
from distdiff.forecast.prior.levels import recency
from distdiff.forecast.prior.seasons import fold, smoothed

_CLEAR_REST = 12.0  # minus the logarithm of the chance that a phase repeats its value by accident
_LONG_YEAR, _SMOOTHING = 50, 1 / 16  # least steps of a year, and the share of it that is averaged
_ALIKE = 0.6, 0.85  # the correlation of odd and even years at which trust begins, and is whole
_POWER = 0.85  # the network already reads a part of the change
_DEEP, _STEADY, _LONGEST_SLUMP = 0.5, 0.12, 0.3  # of the usual height, twice; of the history


def without_slumps(history: History) -> History:
    """Mask the steps where a steady series fell far below both earlier and later cycles, for a
    while."""
    height, length = history.context.detach() - history.zero, history.context.shape[1]
    periods = [round(period) for period in history.seasons if 3 * period <= length]
    if not periods:
        return history
    cycles = F.pad(height, (-length % periods[-1], 0), value=torch.nan).unflatten(
        1, (-1, periods[-1])
    )
    known = cycles.nan_to_num()
    usual = known.cummax(1).values.minimum(known.flip(1).cummax(1).values.flip(1))
    changes = (cycles.diff(dim=1).abs() / usual[:, 1:]).flatten(1)
    steady = changes.nanmedian(1, keepdim=True).values < _STEADY
    low, sudden = cycles < _DEEP * usual, cycles < _DEEP * known.roll(1, 1)
    numbers = torch.arange(cycles.shape[1], device=cycles.device)[:, None]
    began = ((numbers * ~low).cummax(1).values + 1).clamp(max=len(numbers) - 1)
    low &= sudden.gather(1, began)  # a slow descent is a season or a wave
    low, seen = low.flatten(1)[:, -length:].float(), ~height.isnan()
    lasting = level(level(low, seen, 1).floor(), seen, 1) * low > 0
    rare = mean(lasting.float(), seen) < _LONGEST_SLUMP
    slump = lasting & steady & rare & ~(height < 0).any(1, keepdim=True)
    return history._replace(context=history.context.masked_fill(slump, torch.nan))


@torch.no_grad()
def seasonal_volatility(adjusted: Tensor, history: History) -> Tensor | float:
    """[rows, horizon] the logarithm of how much larger a series' steps are at each lead's time of
    the year than they have been lately, as far as its years agree on that."""
    year = max(history.seasons, default=0)
    if year < _LONG_YEAR or steps_per_day(history.seasons) > 1:
        return 0.0
    sizes = F.pad(adjusted.diff(dim=1).abs(), (1, 0), value=torch.nan)
    folded, seen, _, phase = fold(history._replace(context=sizes), year)
    halves = [torch.stack([one[:, k::2].sum(1) for k in (0, 1)], 1) for one in (folded, seen)]
    sums, counts = (smoothed(one, _SMOOTHING) for one in halves)
    least = 0.1 * mean(folded.flatten(1), seen.flatten(1))[..., None] + TINY
    each = (sums / counts.clamp(min=1e-3) + least).clamp(min=TINY).log()
    odd, even = (each - each.mean(2, keepdim=True)).unbind(1)
    alike = torch.cosine_similarity(odd, even)
    trust = ((alike - _ALIKE[0]) / (_ALIKE[1] - _ALIKE[0])).clamp(0, 1) * (counts > 0.5).all((1, 2))
    profile = sums.sum(1) / counts.sum(1).clamp(min=1e-3) + least[:, 0]
    past, ahead = profile.gather(1, phase.expand(len(sizes), -1)).tensor_split([sizes.shape[1]], 1)
    lately = mean(past, recency(past.shape[1], past.device).flip(0) * ~sizes.isnan())
    return _POWER * trust[:, None] * ((ahead + TINY) / (lately + TINY)).clamp(0.1, 10).log()


def at_rest(condition: Condition, history: History) -> Condition:
    """A phase that had the same value in every cycle keeps it, unless that may be chance.

    A solar plant rests at night, and a shop on Sundays. An item that seldom sells is at zero so
    often that a few empty Sundays say nothing.
    """
    if not history.seasons or condition.quantiles is None:
        return condition
    with torch.no_grad():
        folded, seen, _, phase = fold(history, history.seasons[0])
        low, high = (s * (s * folded).where(seen > 0, -math.inf).amax(1) for s in (-1, 1))
        same, counts = low == high, seen.sum(1)
        value = low.where(same, math.inf).amin(1, keepdim=True)
        share = ((folded == value[..., None]) * seen).sum((1, 2)) / counts.sum(1).clamp(min=1)
        # Neighbouring phases rest together, so each of them adds to the evidence.
        resting = same & (low == value)
        together = 1 + (resting.roll(1, 1).float() + resting.roll(-1, 1)) / 2
        evidence = -(counts - 1) * together * share.clamp(min=1e-6).log()[:, None]
        ahead = phase[:, -history.horizon :].expand(len(low), -1)
        rests = (resting & (evidence > _CLEAR_REST)).gather(1, ahead)
    return condition._replace(
        location=value.where(rests, condition.location),
        quantiles=value[..., None].where(rests[..., None], condition.quantiles),
    )
