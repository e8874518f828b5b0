"""One regression of a series on its covariates.

The level and the seasons are filtered out of the series and its columns alike, so a column counts
only for what the prior could not forecast without it. A first fit finds each column's common
effect, and a second one adds the shapes in which that varies. A backtest has the last word.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.data.batch import History
from distdiff.forecast.effects import columns, shapes
from distdiff.forecast.effects.filters import TINY, less_profiles, level, mean, reach_of, whitened
from distdiff.forecast.effects.sparse import sparse_fit

_MEMORY = 0.5  # a step's weight has halved at this many times the width of a level
_EVENT_MEMORY, _NEAR = 8, 2  # likewise within so many steps of an event
_FOOT = 0.1  # of the mean; a factor acts on the height above this much below zero
_LENIENCE = 1.3  # an effect stays whole if a backtest finds it this many times too large
_LONGEST_PERIOD = 48  # of a season that the backtest repeats
_MOST_SHAPE = 3.0
_LARGEST = 3.0  # of a factor's logarithm


class Effect(NamedTuple):
    """value = adjusted · factor + shift."""

    factor: Tensor  # [rows, context + horizon]
    shift: Tensor  # likewise
    doubt: Tensor  # [rows, horizon] the deviation of what is not yet observed

    def remove(self, context: Tensor) -> Tensor:
        length = context.shape[1]
        return (context - self.shift[:, :length]) / self.factor[:, :length]

    def restore(self, future: Tensor) -> Tensor:
        """Put the effect back into [rows, horizon, n] values."""
        factor, shift = (part[:, -future.shape[1] :, None] for part in self[:2])
        return future * factor + shift


def count_regressors(known: int) -> int:
    """Count the most regressors that so many known columns give, with the two targets."""
    return 3 + (columns.PER_KNOWN + shapes.PER_KNOWN) * known


def has_regressors(history: History) -> bool:
    own = "cycles" in history.extras or "borrowed" in history.extras
    return own or bool(set(history.extras.get("roles", ())) - {"static", "level"})


def _confirmed(target: Tensor, effect: Tensor, weights: Tensor, history: History) -> Tensor:
    """The share of an effect that a backtest bears out, at half the horizon's distance. What fits
    from one step to the next may not hold over many."""
    period = round(min(history.seasons, default=1))
    period = period if period <= _LONGEST_PERIOD else 1
    lag = period * math.ceil(history.horizon / 2 / period)
    both = less_profiles(torch.cat([target, effect], 1), (weights > 0).float(), history)
    both = both.where(weights > 0, torch.nan)
    earlier = (F.pad(both, (k, 0), value=torch.nan)[..., :-k] for k in (lag, lag + period))
    misses = both - sum(earlier) / 2
    weights = weights * ~misses[:, :1].isnan()
    wanted, given = misses.nan_to_num().chunk(2, 1)
    size = (wanted - given).abs()
    weights = weights / (size / (2 * mean(size, weights) + TINY)).clamp(min=1)
    slack = 1e-3 * mean(wanted.square(), weights) + TINY  # without any evidence, all of it stays
    shown = _LENIENCE * mean(wanted * given, weights) + slack
    return (shown / (mean(given.square(), weights) + slack)).clamp(0, 1)


def _own_effect(history: History) -> Effect:
    """Effects add up, or for a series that is never negative multiply, whichever fits better."""
    context, zero, seasons = history.context[:, None], history.zero[..., None], history.seasons
    seen, context, length = (~context.isnan()).float(), context.nan_to_num(), context.shape[2]
    height, lowest = mean(context - zero, seen), ((context - zero) * seen).amin(2, keepdim=True)
    positive = (lowest >= -1e-5) & (height > 0) & (height < 1e3)
    foot = (zero - _FOOT * height).where(positive, context.amin(2, keepdim=True) - 1)
    logarithm = (context - foot).clamp(min=TINY).log() * seen
    ages = torch.arange(length - 1, -1, -1, device=seen.device) / (2 * reach_of(seasons))
    given = columns.columns_of(history, context, seen)
    # Old steps count less, except around an event, of which there are few.
    near = level(given.events[..., :length].any(1, keepdim=True).float(), seen, _NEAR) > 0
    weights = seen * (1 / (1 + ages / _MEMORY)).maximum(near / (1 + ages / _EVENT_MEMORY))
    typical = mean(logarithm, weights).exp()  # it makes the two targets' misses comparable
    targets = torch.cat([context, typical * logarithm], 1)

    def fitted(x: Tensor) -> tuple[Tensor, Tensor]:
        """Both targets' effects, and their mean misses."""
        both = whitened(torch.cat([targets, x[..., :length]], 1), seen, seasons)
        effects = sparse_fit(both[:, 2:], both[:, :2], weights)
        return effects, mean((both[:, :2] - effects @ both[:, 2:]).abs(), weights)

    unknown, x = given.plain[..., length:].isnan(), given.plain.nan_to_num()
    effects, misses = fitted(x)
    grows = positive & (misses[:, 1:] < misses[:, :1])
    doubts = mean(x[..., :length].square(), seen) * unknown
    if given.known.shape[1]:
        rest = targets - effects @ x[..., :length]
        more = shapes.shapes_of(given, history, rest[:, 1:].where(grows, rest[:, :1]), seen)
        sizes = mean(more[..., :length].square(), seen).sqrt() + 1e-6
        common, x = x.shape[1], torch.cat([x, more / sizes], 1)
        effects = fitted(x)[0]  # a shape may be confirmed, but not turned over or blown up
        effects[..., common:] = effects[..., common:].relu().minimum(_MOST_SHAPE * sizes.mT)
    effects = effects[:, 1:].where(grows, effects[:, :1])

    target = targets[:, 1:].where(grows, targets[:, :1])
    effects = effects * _confirmed(target, effects @ x[..., :length], weights, history)
    effect = effects @ x
    effect = effect - mean(effect[..., :length], seen * (ages <= 1))
    factor = (effect / typical * grows).clamp(-_LARGEST, _LARGEST).exp()
    variance = effects[..., : doubts.shape[1]].square() @ doubts
    shift = (foot * (1 - factor)).where(grows, effect)
    return Effect(factor[:, 0], shift[:, 0], variance[:, 0].sqrt())


@torch.no_grad()
def regress(history: History) -> Effect:
    """What related series agree on comes first, and a series departs from that where it must."""
    if (slopes := history.extras.get("slopes")) is None or history.covariates is None:
        return _own_effect(history)
    length = history.context.shape[1]
    pooled = (2 * (history.covariates / 2).sinh().nan_to_num() @ slopes[..., None])[..., 0]
    pooled = pooled - mean(pooled[:, :length], ~history.context.isnan())
    factor = pooled.clamp(-_LARGEST, _LARGEST).exp()
    shared = Effect(factor, history.zero * (1 - factor), factor)
    context = shared.remove(history.context).where(history.context != history.zero, history.zero)
    own = _own_effect(history._replace(context=context))
    return Effect(own.factor * factor, own.shift * factor + shared.shift, own.doubt)
