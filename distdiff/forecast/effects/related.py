"""What related series tell each other: pooled effects, a neighbour's covariate, and a leader.

A search takes a few hundred series at a time, so its cost is linear in the series. It only proposes
a column, which the regression of effects then tests like any other.
"""

import math
from dataclasses import dataclass

import numpy as np

from distdiff.data.device import StepTable
from distdiff.data.encoding import CovariateTable, Encoding
from distdiff.data.panel import Panel
from distdiff.forecast.effects.grouping import related_groups
from distdiff.forecast.effects.pooling import pooled_slopes

_STEPS, _LEAST_BLOCK, _BLOCK_CYCLES, _LEAST_BLOCKS = 730, 12, 4, 8
_POOLED, _SEARCHED = 512, 256  # series in one regression, and in one search
_LAGS, _LARGEST = 28, 3.0  # steps that a leader may be ahead, and deviations of one step's news
_CLEAR, _OWN = 2.0, 0.9  # standard errors above the best by chance; the likeness of a shared column


@dataclass(frozen=True)
class _Aligned:
    """Series on the same ticks, as [..., series, blocks, cycles, phases] up to the latest end."""

    panel: Panel
    ends: np.ndarray
    table: CovariateTable | None
    shape: tuple[int, int, int]

    def _positions(self, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        clocks, ends = self.panel.clocks[series, None], self.ends[series, None]
        positions = (clocks + ends).max() - clocks + np.arange(-math.prod(self.shape), 0)
        inside = (positions >= 0) & (positions < ends)
        return positions * inside, inside

    def values(self, series: np.ndarray) -> np.ndarray:
        positions, inside = self._positions(series)
        found = self.panel.values[self.panel.offsets[series, None] + positions]
        return np.where(inside, found, np.nan).reshape(-1, *self.shape)

    def column(self, series: np.ndarray, number: int) -> np.ndarray:
        assert self.table is not None
        positions, inside = self._positions(series)
        found = self.table.values[self.table.starts[series, None] + positions, number]
        return np.where(inside, found, np.nan).reshape(-1, *self.shape)


def _innovations(values: np.ndarray) -> np.ndarray:
    """[series, steps] what is left of each after its levels, its profile and its last value. It has
    a length of 1."""
    seen, values = ~np.isnan(values), np.nan_to_num(values)
    for axes in (2, 3), (1, 2):
        values = (
            values - values.sum(axes, keepdims=True) / seen.sum(axes, keepdims=True).clip(1)
        ) * seen
    flat, seen = values.reshape(len(values), -1), seen.reshape(len(values), -1)
    memory = (flat[:, 1:] * flat[:, :-1]).sum(1) / (np.square(flat).sum(1) + 1e-30)
    flat = (flat[:, 1:] - memory[:, None] * flat[:, :-1]) * seen[:, 1:]
    size = np.sqrt(np.square(flat).sum(1) / seen.sum(1).clip(1))[:, None]
    flat = (flat / (size + 1e-30)).clip(-_LARGEST, _LARGEST) * (size > 1e-7)
    return np.asarray(flat / (np.linalg.norm(flat, axis=1, keepdims=True) + 1e-9), np.float32)


def _clearest(likeness: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """Find the clear [kinds, series, others] correlations: their series, kind and other series."""
    flat = (np.abs(likeness) * (1 - np.eye(len(steps), dtype=np.float32))).swapaxes(0, 1)
    flat = flat.reshape(len(steps), -1)
    by_chance = math.sqrt(2 * math.log(flat.shape[1]))
    found = np.flatnonzero(flat.max(1) * np.sqrt(steps) > by_chance + _CLEAR)
    return found, *np.divmod(flat[found].argmax(1), len(steps))


def _search(aligned: _Aligned, series: np.ndarray, known: list[int]) -> list[tuple[int, int, int]]:
    """Each find is a series, the other one, and that one's column, or -1 for its values."""
    values = aligned.values(series)
    news, steps = _innovations(values), (~np.isnan(values)).sum((1, 2, 3))
    lags = range(1, min(_LAGS, news.shape[1] // 4) + 1)
    own, _, other = _clearest(np.array([news[:, k:] @ news[:, :-k].T for k in lags]), steps)
    finds = [*zip(series[own], series[other], -np.ones_like(own), strict=True)]
    if known:
        each = (_innovations(aligned.column(series, number)) for number in known)
        likeness = np.array([news @ one.T * (np.abs(one @ one.T) < _OWN) for one in each])
        own, kind, other = _clearest(likeness, steps)
        finds += zip(series[own], series[other], np.array(known)[kind], strict=True)
    return finds


def _borrowed(aligned: _Aligned, finds: list[tuple[int, int, int]], ahead: int) -> StepTable:
    panel, table = aligned.panel, aligned.table
    lengths = panel.lengths + ahead
    starts, values = np.cumsum(lengths) - lengths, np.full((lengths.sum(), 2), np.nan, np.float32)
    for own, other, column in finds:
        if column < 0 or table is None:
            source = panel.series(other)
            source = (source - np.nanmean(source)) / np.nanstd(source)  # for float32
        else:
            source = table.values[table.starts[other] :, column][: lengths[other]]
        places = np.arange(len(source)) + panel.clocks[other] - panel.clocks[own]
        inside = (places >= 0) & (places < lengths[own])
        values[starts[own] + places[inside], int(column < 0)] = source[inside]
    return StepTable(values, starts, known=1)


def relations(
    panel: Panel,
    ends: np.ndarray,
    encoding: Encoding,
    table: CovariateTable | None,
    seasons: tuple[float, ...],
    ahead: int,
) -> tuple[np.ndarray | None, StepTable | None]:
    """Find the [series, width] slopes of the logarithm on the covariates, and borrowed columns.

    Only the steps before each series' end position count.
    """
    period = round(min(seasons, default=1))
    period = period if period * _BLOCK_CYCLES <= ends.max() else 1
    cycles = _BLOCK_CYCLES if period <= _LEAST_BLOCK else 1
    cycles = max(cycles, math.ceil(_LEAST_BLOCK / period))
    steps = min(ends.max(), max(_STEPS, _LEAST_BLOCKS * cycles * period))
    aligned = _Aligned(panel, ends, table, (math.ceil(steps / cycles / period), cycles, period))
    given = [i for i, role in enumerate(encoding.roles) if role not in ("static", "observed")]
    known = [i for i in given if encoding.roles[i] == "known"]
    units, slopes = encoding.units(panel, ends), np.zeros((len(panel), len(encoding.roles)))
    positive, finds = ~(np.fmin.reduceat(panel.values, panel.offsets) < 0), []
    for group in related_groups(panel, encoding.related):
        if given and len(members := group[positive[group]]) > 1:
            some = members[:: math.ceil(len(members) / _POOLED)]
            columns = np.array([2 * np.sinh(aligned.column(some, i) / 2) for i in given])
            columns = columns * units[some][:, given].T[..., None, None, None]
            slopes[members[:, None], given] = pooled_slopes(aligned.values(some), columns)
        for some in np.array_split(group, math.ceil(len(group) / _SEARCHED)):
            finds += _search(aligned, some, known) if len(some) > 1 else []
    pooled = (slopes * units).astype(np.float32) if slopes.any() else None
    return pooled, _borrowed(aligned, finds, ahead) if finds else None
