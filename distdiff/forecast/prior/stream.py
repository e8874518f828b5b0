"""The endless synthetic stream that a prior is trained on. No real data goes in."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from distdiff.data.batch import Batch, Batches, History
from distdiff.data.panel import Panel
from distdiff.forecast.prior.processes import Draws, draw_series
from distdiff.runtime.keyed import derive

_WINDOWS = 6  # cut from each drawn series, as drawing costs more than a training step


class Kind(NamedTuple):
    """A frequency of data. Each draw takes one of its shapes, and one of its horizons."""

    shapes: tuple[tuple[tuple[float, ...], int], ...]  # seasons and context
    horizons: tuple[int, ...]


def _kind(seasons: tuple[float, ...], contexts: tuple[int, ...], horizons: tuple[int, ...]) -> Kind:
    return Kind(tuple((seasons, context) for context in contexts), horizons)


_SHORT, _MIDDLE = (5, 10, 15), (10, 15, 20, 30, 45)
_MONTHLY = _kind((12,), (100, 100, 384), (10, 15, 20, 30))
_DAILY = _kind((7, 365.25), (560, 1200, 2200), (10, 15, 20, 30, 30, 45, 100))
_HOURLY = _kind((24, 168), (760, 760, 2016), (20, 20, 30, 30, 45, 70, 180))
_MINUTES = (((48, 336), 2200), ((96, 672), 2200), ((144, 1008), 3200))
_OTHER_SEASONS = (
    *((2,), (3,), (5,), (6,), (7,), (8,), (10,), (13,), (24,), (26,), (60,), (96,)),
    *((4, 28), (8, 40), (12, 84)),
)
KINDS = (
    _MONTHLY,
    _kind((), (64,), _SHORT),
    _HOURLY,
    _kind((4,), (100, 100, 260), _SHORT),
    _DAILY,
    _MONTHLY,
    Kind((*((seasons, 384) for seasons in _OTHER_SEASONS), ((5, 260.893), 1200)), (15, 30, 70)),
    _kind((52.1775,), (160, 626), _MIDDLE),
    Kind((*_MINUTES * 3, ((288, 2016), 6400)), (20, 45, 45, 70, 70, 110, 180, 300, 720)),
    _MONTHLY,
    _kind((), (384,), (*_MIDDLE * 2, 70, 400)),
    _HOURLY,
    _DAILY,
)


def _with_shift(draws: Draws, values: Tensor, context: int) -> Tensor:
    """Some histories have moved to another level, and often lately: those are the hard ones."""
    after = torch.arange(values.shape[1], device=values.device) > context - draws.scale(4, context)
    size = values[:, :context].diff(dim=1).abs().mean(1, keepdim=True) * draws.scale(2, 30)
    return values + size * draws.chance(0.05) * (after == draws.chance(0.5))


def _with_slump(draws: Draws, values: Tensor, context: int) -> Tensor:
    """Some histories have had an outage or a slump. It is over, though often only just."""
    age = torch.arange(context, context - values.shape[1], -1, device=values.device)
    length = draws.scale(3, min(context / 4, 100))
    ended = draws.scale(1, min(context, 200))
    recovery = length * draws.scale(0.05, 1) * draws.chance(0.35) + 1e-3
    inside = ((age - ended) / recovery).clamp(0, 1) * (age < ended + length)
    depth = draws.between(0.3, 0.97).where(draws.chance(0.6), 1.0)
    return values * (1 - inside * depth * draws.chance(0.06))


def _hidden(draws: Draws, seasons: Sequence[float], context: int) -> Tensor:
    """[series, context] where a history has not begun, or has a gap."""
    age = torch.arange(context, 0, -1, device=draws.keys.device)
    cycle = seasons[0] if seasons else 1
    usual = draws.between(10, 40) + cycle * draws.between(0, 12)
    length = draws.scale(3, context).where(draws.chance(0.25), usual)
    length = length.where(
        draws.chance(0.5 if context < 200 else 0.15), context * draws.between(0.3, 1.5)
    )
    scattered = draws.uniforms(context) < draws.scale(0.005, 0.4) * draws.chance(0.12)
    block = (age - draws.scale(1, context)).abs() < draws.scale(1, context / 8) * draws.chance(0.08)
    return (age > length) | ((scattered | block) & (age > 1))


class Stream(Batches):
    """Batches as a function of the seed, the step and the place in the global batch."""

    changes_shape = True

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._drawn: dict[tuple[int, int], tuple[int, Tensor]] = {}

    def __call__(self, step: int, slots: Tensor) -> Batch:
        visit, number = divmod(step, len(KINDS))
        turn, window = divmod(visit, _WINDOWS)
        kind, seed = KINDS[number], derive(self.seed, "stream", number, turn)
        seasons, context = kind.shapes[derive(seed, 0) % len(kind.shapes)]
        horizon = kind.horizons[derive(seed, 1) % len(kind.horizons)]
        place, apart = (number, id(slots)), min(horizon, context // 8)
        if self._drawn.get(place, (None,))[0] != turn:
            length = context + horizon + (_WINDOWS - 1) * apart
            length += -length % 64  # Fourier transforms are fastest on round lengths
            self._drawn[place] = turn, draw_series(Draws(slots, seed, length), seasons)
        values = self._drawn[place][1][:, window * apart :][:, : context + horizon]
        draws = Draws(slots, derive(seed, window), context)
        values = _with_slump(draws, _with_shift(draws, values, context), context)
        past, target = values.split([context, horizon], 1)
        past = past.masked_fill(_hidden(draws, seasons, context), torch.nan)
        mean = past.nanmean(1, keepdim=True)
        deviation = (past - mean).square().nanmean(1, keepdim=True).sqrt()
        deviation = deviation.where(deviation > 0, 1.0)
        history = History.of((past - mean) / deviation, horizon, seasons)
        history = history._replace(zero=(0 - mean) / deviation)
        return Batch(history, (target - mean) / deviation, slots, slots, slots)


def stream_sample(series: int = 256, length: int = 240) -> Panel:
    """Monthly series that no run trains on, for its validation and its pilot."""
    values = draw_series(Draws(torch.arange(series), derive("held out"), length), (12,))
    names = [f"stream_{number + 1}" for number in range(series)]
    return Panel.from_matrix(values.T.numpy(), names, pd.Timestamp("2000-01-01"), "MS")
