"""The effect of covariates, fitted inside each row's own context. It has no weights.

The level and the seasons are filtered out of the series and its columns alike, so a column counts
only for what the prior could not forecast without it. A sparse Bayesian regression then drops
every column whose effect is not clear of the noise, such as one that only drifts.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.data.batch import History

_LEVEL_SEASONS, _LEVEL_STEPS = 14, 13  # a level is the mean of so many short seasons, or steps
_SEASON_SHARE = 0.6  # the most that is taken off of the value one season earlier
_MEMORY = 2  # a step's weight has halved at this many times the width of a level
_KINKS, _BEND = (-0.7, 0.7), 0.3  # deviations at which an effect may bend, and how readily
_MARGIN = 0.25  # of a column's range; beyond that, its effect grows no further
_LONGEST_LAG, _CLEAR_LAG = 56, 5.0  # steps, and standard errors
_FOOT = 0.1  # of the mean; a factor acts on the height above this much below zero
_EXPECTED = 0.3  # of the series' variance, what one column may explain before any evidence
_CLEAR, _ROUNDS = 8.0, 5  # the squared t-statistic below which an effect fades out, in rounds
_BLOCK, _AGREEING = 4, (3.0, 6.0)  # steps; trust begins and is whole where so many blocks agree
_OUTLYING = 2.0  # mean misses, beyond which a step's weight falls
_TINY = 1e-9


class Effect(NamedTuple):
    """value = adjusted · factor + shift."""

    factor: Tensor  # [rows, context + horizon]
    shift: Tensor  # likewise
    doubt: Tensor  # [rows, horizon] the deviation of what is not yet observed

    def remove(self, context: Tensor) -> Tensor:
        length = context.shape[1]
        return (context - self.shift[:, :length]) / self.factor[:, :length]

    def restore(self, future: Tensor) -> Tensor:
        """Of [rows, horizon, n] values."""
        factor, shift = (part[:, -future.shape[1] :, None] for part in self[:2])
        return future * factor + shift


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + _TINY)


def _reach(seasons: tuple[float, ...]) -> int:
    return int(_LEVEL_SEASONS * seasons[0] if len(seasons) > 1 else _LEVEL_STEPS) // 2


def _level(values: Tensor, seen: Tensor, reach: int) -> Tensor:
    """The mean of the steps within `reach` that are `seen`."""

    def sums(x: Tensor) -> Tensor:
        running = F.pad(x, (reach + 1, reach)).cumsum(-1)
        return running[..., 2 * reach + 1 :] - running[..., : x.shape[-1]]

    return sums(values * seen) / sums(seen).clamp(min=1)


def _filtered(series: Tensor, seen: Tensor, seasons: tuple[float, ...]) -> Tensor:
    """[rows, n, context] less the level, and less as much of the value a season and a step
    earlier as the first of the n repeats."""
    series = (series - _level(series, seen, _reach(seasons))) * seen
    for lag, most in [*((round(period), _SEASON_SHARE) for period in seasons), (1, 1.0)]:
        earlier = F.pad(series, (lag, 0))[..., :-lag] * seen
        share = _mean(series[:, :1] * earlier[:, :1], seen)
        share = share / (_mean(earlier[:, :1].square(), seen) + _TINY)
        series = torch.addcmul(series, earlier, -share.clamp(0, most))
    return series


def _standardised(columns: Tensor, seen: Tensor) -> Tensor:
    """By the context, and held near the range that it shows. A gap takes the mean."""
    past = columns[..., : seen.shape[2]]
    known = seen * ~past.isnan()
    columns = (columns - _mean(past.nan_to_num(), known)).nan_to_num()
    past = columns[..., : seen.shape[2]] * known
    low, high = past.amin(2, keepdim=True), past.amax(2, keepdim=True)
    columns = columns.clamp(low - _MARGIN * (high - low), high + _MARGIN * (high - low))
    return columns * (high - low > 1e-5) / (_mean(past.square(), known).sqrt() + _TINY)


def _lagged(columns: Tensor, target: Tensor, seen: Tensor, seasons: tuple[float, ...]) -> Tensor:
    """Each column at the lag at which it clearly foretells the target, or zeros if at none."""
    context, steps = seen.shape[2], columns.shape[2]
    both = _filtered(torch.cat([target, columns[..., :context]], 1), seen, seasons)
    size = 64 * math.ceil((context + _LONGEST_LAG + 1) / 64)
    spectra = torch.fft.rfft(F.normalize(both.diff(dim=2), dim=2), size)
    likeness = torch.fft.irfft(spectra[:, :1] * spectra[:, 1:].conj(), size)
    best, lag = likeness[..., 1 : _LONGEST_LAG + 1].abs().max(2, keepdim=True)
    places = torch.arange(steps, device=lag.device) - lag - 1
    clear = best * seen.sum(2, keepdim=True).sqrt() > _CLEAR_LAG
    return columns.gather(2, places.clamp(min=0)).where(clear & (places >= 0), 0.0)


def _regressors(history: History, target: Tensor, seen: Tensor) -> Tensor:
    """[rows, regressors, steps], NaN where an observed column has not come in yet."""
    seasons, context = history.seasons, seen.shape[2]
    parts = [] if history.cycles is None else [_standardised(history.cycles[:, None], seen)]
    each = () if history.covariates is None else history.covariates.unbind(2)
    for role in dict.fromkeys(history.roles):
        columns = torch.stack([c for c, r in zip(each, history.roles, strict=True) if r == role], 1)
        if role == "category":
            parts.append(columns.nan_to_num())
        elif role == "known":  # as it is, bent, smoothed and late
            columns, reach = _standardised(columns, seen), max(int(min(seasons, default=0)) // 4, 1)
            parts += [columns, *(_BEND * (columns - kink).abs() for kink in _KINKS)]
            parts.append(_level(columns, torch.ones_like(columns[:1, :1]), reach))
            parts.append(_lagged(columns, target, seen, seasons))
        elif role == "observed":  # only its news counts, as its level and seasons are the target's
            columns = _standardised(columns, seen)[..., :context]
            news = (columns - _level(columns, seen, _reach(seasons))) * seen
            parts.append(
                _lagged(F.pad(news, (0, history.horizon), value=torch.nan), target, seen, seasons)
            )
    return torch.cat(parts, 1)


def _solve(gram: Tensor, moments: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The effects' posterior means under these prior variances, and how far the data set each."""
    size = variances.sqrt()
    identity = torch.eye(gram.shape[-1], device=gram.device)
    inverse = torch.linalg.inv_ex(size[..., None] * gram * size[..., None, :] + identity)[0]
    effects = size * (inverse @ (size * moments)[..., None])[..., 0]
    return effects, 1 - inverse.diagonal(dim1=2, dim2=3)


def _agreement(x: Tensor, weights: Tensor, effects: Tensor, misses: Tensor) -> Tensor:
    """From 0 to 1. An effect that rests on a few events may be their coincidence with others."""

    own = torch.addcmul(
        misses[:, :, None], effects[..., None], x[:, None]
    )  # with its effect left in
    scores = F.pad(own.mul_((x * weights)[:, None]), (-x.shape[2] % _BLOCK, 0))
    scores = scores.unflatten(3, (-1, _BLOCK)) @ x.new_ones(_BLOCK)
    agreeing = scores.sum(3).square() / (scores.square().sum(3) + _TINY**2)
    return ((agreeing - _AGREEING[0]) / (_AGREEING[1] - _AGREEING[0])).clamp(0, 1)


def _fit(x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """[rows, targets, regressors] effects, by automatic relevance determination (MacKay, 1994)."""
    weights = weights * weights.sum(2, True) / (weights.square().sum(2, True) + _TINY)
    energy = _mean(y.square(), weights) + _TINY

    def equations(weights: Tensor, misses: Tensor) -> tuple[Tensor, Tensor]:
        weighted, noise = x * weights, _mean(misses.square(), weights) + 1e-3 * energy
        return (weighted @ x.mT)[:, None] / noise[..., None], y @ weighted.mT / noise

    variances = _EXPECTED * energy.expand(-1, -1, x.shape[1])
    misses = y - _solve(*equations(weights, y), variances)[0] @ x
    size = misses[:, :1].abs()
    weights = weights / (size / (_OUTLYING * _mean(size, weights) + _TINY)).clamp(min=1)
    gram, moments = equations(weights, misses)
    for _ in range(_ROUNDS):
        effects, settled = _solve(gram, moments, variances)
        variances = effects.square() / (_CLEAR * settled.clamp(min=1e-3))
    effects = _solve(gram, moments, variances)[0]
    trust = _agreement(x, weights, effects, y - effects @ x)
    return _solve(gram, moments, variances * (trust > 0))[0] * trust


def count_regressors(roles: tuple[str, ...]) -> int:
    """At most, with the two targets."""
    return 3 + len(roles) + (2 + len(_KINKS)) * roles.count("known")


def has_regressors(history: History) -> bool:
    return history.cycles is not None or bool(set(history.roles) - {"static"})


@torch.no_grad()
def regress(history: History) -> Effect:
    """Effects add up, or for a series that is never negative multiply, whichever fits better."""
    context, zero = history.context[:, None], history.zero[..., None]
    seen, context, length = (~context.isnan()).float(), context.nan_to_num(), context.shape[2]
    height = _mean(context - zero, seen)
    positive = (
        (((context - zero) * seen).amin(2, keepdim=True) >= 0) & (height > 0) & (height < 1e3)
    )
    foot = (zero - _FOOT * height).where(positive, context.amin(2, keepdim=True) - 1)
    logarithm = (context - foot).clamp(min=_TINY).log() * seen
    ages = torch.arange(length - 1, -1, -1, device=seen.device) / (2 * _reach(history.seasons))
    weights = seen / (1 + ages / _MEMORY)
    typical = _mean(logarithm, weights).exp()  # it makes the two targets' misses comparable

    x = _regressors(history, context, seen)
    unknown, x = x[..., length:].isnan(), x.nan_to_num()
    x = x - _mean(x[..., :length], seen * (ages <= 1))
    series = torch.cat([context, typical * logarithm, x[..., :length]], 1)
    y, filtered = _filtered(series, seen, history.seasons).tensor_split([2], 1)
    effects = _fit(filtered, y, weights).nan_to_num(0, 0, 0)
    misses = _mean((y - effects @ filtered).abs(), weights)
    grows = (positive & (misses[:, 1:] < misses[:, :1]))[:, 0]
    effects = effects[:, 1].where(grows, effects[:, 0])[:, None]

    effect = (effects @ x)[:, 0]
    factor = (effect / typical[:, 0] * grows).clamp(-3, 3).exp()
    variance = effects.square() @ (_mean(x[..., :length].square(), seen) * unknown)
    return Effect(factor, (foot[:, 0] * (1 - factor)).where(grows, effect), variance[:, 0].sqrt())
