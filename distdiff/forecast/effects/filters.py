"""Take the level and the seasons out of [rows, n, context] series. `seen` marks their values."""

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.data.batch import History

TINY = 1e-9
_LEAST_CYCLES = 5
_LEVEL_SEASONS, _LEVEL_STEPS = 14, 13  # a level is the mean of so many short seasons, or steps
_SEASON_SHARE, _STEP_SHARE = 0.6, 0.7  # the most taken off of the value a season or a step earlier


def mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + TINY)


def reach_of(seasons: tuple[float, ...]) -> int:
    """How many steps on either side make up a level."""
    return int(_LEVEL_SEASONS * seasons[0] if len(seasons) > 1 else _LEVEL_STEPS) // 2


def steps_per_day(seasons: tuple[float, ...]) -> int:
    """If the seasons are a day and a week. Else 1."""
    return round(seasons[0]) if len(seasons) > 1 and seasons[1] <= 7 * seasons[0] else 1


def level(values: Tensor, seen: Tensor, reach: int) -> Tensor:
    """The mean of the steps within `reach` that are `seen`."""

    def sums(x: Tensor) -> Tensor:
        running = F.pad(x, (reach + 1, reach)).cumsum(-1)
        return running[..., 2 * reach + 1 :] - running[..., : x.shape[-1]]

    return sums(values * seen) / sums(seen).clamp(min=1)


def whitened(series: Tensor, seen: Tensor, seasons: tuple[float, ...]) -> Tensor:
    """Less the level, and less as much of the value a season and a step earlier as the first of
    the n series repeats."""
    series = (series - level(series, seen, reach_of(seasons))) * seen
    for lag, most in [*((round(period), _SEASON_SHARE) for period in seasons), (1, _STEP_SHARE)]:
        earlier = F.pad(series, (lag, 0))[..., :-lag] * seen
        share = mean(series[:, :1] * earlier[:, :1], seen)
        share = share / (mean(earlier[:, :1].square(), seen) + TINY)
        series = torch.addcmul(series, earlier, -share.clamp(0, most))
    return series


def sums_by(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """[rows, n, count] the sum of each group's values. The groups may run on past them."""
    groups = groups[..., : values.shape[2]].expand_as(values)
    return values.new_zeros(*values.shape[:2], count).scatter_add_(2, groups, values)


def less_means(values: Tensor, seen: Tensor, groups: Tensor, count: int) -> Tensor:
    """Less each group's mean over the context. The values may run on past that."""
    sums = sums_by(values[..., : seen.shape[2]] * seen, groups, count)
    means = sums / sums_by(seen, groups, count).clamp(min=1)
    return values - means.gather(2, groups[..., : values.shape[2]].expand_as(values))


def phases_of(history: History, period: float, count: int) -> Tensor:
    """[rows, 1, steps] in which of so many parts of a season each step lies."""
    return ((history.steps[:, None] % period + 0.01) * (count / period)).long().clamp(max=count - 1)


def repeats(seen: Tensor, period: float) -> Tensor:
    """Whether a season has been seen often enough to tell its phases apart."""
    return seen.sum(2, keepdim=True) >= _LEAST_CYCLES * period


def less_profiles(values: Tensor, seen: Tensor, history: History) -> Tensor:
    """Less the mean cycle of each season that repeats."""
    for period in history.seasons:
        rest = less_means(values, seen, phases_of(history, period, int(period)), int(period))
        values = rest.where(repeats(seen, period), values)
    return values * seen
