"""How an effect departs from its common size: by name or date, by time of day, and around an event.

Each shape is a mean of the first fit's misses for each group of steps, shrunk towards zero. A past
step gets the means of the other parts of the history, so regressing on a shape backtests it.
"""

import torch
from torch import Tensor

from distdiff.data.batch import MOST_NAMES, History
from distdiff.forecast.effects.columns import Columns
from distdiff.forecast.effects.filters import (
    TINY,
    less_means,
    less_profiles,
    level,
    mean,
    phases_of,
    reach_of,
    repeats,
    steps_per_day,
    sums_by,
)

_FOLDS, _LEAST_BLOCK = 5, 8  # parts of the history, which take turns by blocks of steps
_PHASES, _NEAR = 24, 7  # groups in a season, and days or steps on either side of an event
_SHRINKAGE = 1.0  # the squared t below which a group has no departure
_YEAR = 365.25
PER_KNOWN = 3


def _less_level(misses: Tensor, seen: Tensor, reach: int) -> Tensor:
    """Large misses count little in the level, or a run-up would make its neighbours look low."""
    rest = misses - level(misses, seen, reach)
    for _ in range(2):
        weights = seen / (1 + (rest / (mean(rest.abs(), seen) + TINY)).square())
        rest = misses - level(misses, weights, reach)
    return rest


def _dates(history: History) -> Tensor:
    """Give each daily step its day of a year that begins in March. The clock counts from 1970."""
    quarters = 4 * (history.clock[:, None] + history.steps + 671) + 3
    return (quarters % round(4 * _YEAR) // 4)[:, None]


def _around(on: Tensor, unit: int) -> Tensor:
    """A group for each distance before and after an event, and 0 for all other steps."""
    steps, far = torch.arange(on.shape[2], device=on.device), 2 * (on.shape[2] + unit * _NEAR)
    after = steps - steps.where(on, -far).cummax(2).values
    before = steps.where(on, far).flip(2).cummin(2).values.flip(2) - steps
    distance = (after.minimum(before) + unit - 1) // unit
    return (2 * distance - (before <= after).long()) * (~on & (distance <= _NEAR))


def _departures(
    sizes: Tensor, groups: Tensor, count: int, misses: Tensor, weights: Tensor, block: int
) -> Tensor:
    """[rows, n, steps] each column's `sizes`, times the slope of the misses on them by group."""
    context, steps = misses.shape[2], torch.arange(sizes.shape[2], device=sizes.device)
    cells = groups + count * (steps // block % _FOLDS).where(steps < context, _FOLDS)
    past = sizes[..., :context]
    terms = past * weights * misses, past.square() * weights, (past * weights).square()
    sums = torch.stack([sums_by(one, cells, (_FOLDS + 1) * count) for one in terms])
    sums = sums.unflatten(3, (-1, count))
    product, square, spread = sums.sum(3, keepdim=True) - sums
    noise = (1.25 * mean(misses.abs(), weights)).square()[..., None] * spread
    slopes = product / (square + 1e-6) * (1 - _SHRINKAGE * noise / (product.square() + TINY)).relu()
    return sizes * (slopes * (square > 1e-4)).flatten(2).gather(2, cells.expand_as(sizes))


def shapes_of(columns: Columns, history: History, misses: Tensor, seen: Tensor) -> Tensor:
    """[rows, n, steps] further columns, in the units of the [rows, 1, context] misses."""
    seasons, known = history.seasons, columns.known
    misses = less_profiles(
        _less_level(misses, seen, max(reach_of(seasons), 3 * _NEAR)), seen, history
    )
    day = steps_per_day(seasons)
    around, names = _around(columns.events, day), columns.names
    block = max(_LEAST_BLOCK, 3 * day)
    terms = [(around > 0, around, 2 * _NEAR + 1), (names > 0, names, MOST_NAMES + 1)]
    if _YEAR in seasons:  # an event without a name is known by its date
        terms.append((columns.events, _dates(history), 366))
    found = [_departures(on.float(), by, count, misses, seen, block) for on, by, count in terms]
    if seasons:
        phases = phases_of(history, seasons[0], count := min(int(seasons[0]), _PHASES))
        sizes = less_means(known, seen, phases, count) * repeats(seen, seasons[0])
        past = sizes[..., : seen.shape[2]]  # what all phases share is the first fit's to judge
        misses = misses - past * mean(past * misses, seen) / (mean(past.square(), seen) + TINY)
        found.append(_departures(sizes, phases, count, misses, seen, block))
    return torch.cat(found, 1)
