"""The endless synthetic stream that a prior is trained on. No real data goes in."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from distdiff.data.batch import Batch, Batches, History
from distdiff.data.panel import Panel
from distdiff.runtime.keyed import derive
from distdiff.sources.processes import Draws, draw_series

_WINDOWS = 3  # cut from each drawn series, as drawing costs more than a training step


class Kind(NamedTuple):
    """A frequency of data. Without `seasons`, each draw takes a period at random."""

    seasons: tuple[float, ...] | None
    context: int
    horizons: tuple[int, ...]


_MONTHLY = Kind((12,), 192, (18, 24, 24, 48))
_DAILY, _HOURLY = Kind((7, 365.25), 1152, (32, 64)), Kind((24, 168), 1008, (48, 48, 96))
KINDS = (
    _MONTHLY,
    Kind((), 64, (8, 8, 16)),
    _HOURLY,
    Kind((4,), 96, (8, 12)),
    _MONTHLY._replace(context=96, horizons=(12, 18)),
    _DAILY,
    Kind(None, 384, (24, 48, 192)),
    _MONTHLY._replace(context=96, horizons=(18,)),
    Kind((), 192, (12, 24, 96)),
    _HOURLY._replace(context=504, horizons=(24, 48)),
    Kind((52.1775,), 256, (16, 52)),
)
_OTHER_SEASONS = (
    *((2,), (3,), (5,), (6,), (7,), (8, 40), (10,), (13,), (26,), (60,), (96,), (144,)),
    *((4, 28), (12, 84), (48, 336), (5, 260.893), (7, 365.25)),
)


def _hidden(draws: Draws, seasons: Sequence[float], context: int) -> Tensor:
    """[series, context] where a history has not begun, or has a gap."""
    age = torch.arange(context, 0, -1, device=draws.keys.device)
    cycle = seasons[0] if seasons else 1
    usual = draws.between(10, 40) + cycle * draws.between(0, 12)
    length = draws.scale(3, context).where(draws.chance(0.25), usual)
    length = length.where(
        draws.chance(0.6 if context < 200 else 0.2), context * draws.between(0.5, 1.5)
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
        seasons = kind.seasons
        if seasons is None:
            seasons = _OTHER_SEASONS[seed % len(_OTHER_SEASONS)]
        context, horizon = kind.context, kind.horizons[turn % len(kind.horizons)]
        place = number, id(slots)
        if self._drawn.get(place, (None,))[0] != turn:
            draws = Draws(slots, seed, context + _WINDOWS * horizon)
            self._drawn[place] = turn, draw_series(draws, seasons)
        values = self._drawn[place][1][:, window * horizon :]
        past, target = values[:, :context], values[:, context : context + horizon]
        hidden = _hidden(Draws(slots, derive(seed, window), context), seasons, context)
        past = past.masked_fill(hidden, torch.nan)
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
