"""Series that stay just above others, as a price's high does above its low, and paths that do too.

No dependence between errors can promise that: each series is forecast alone, so the gap between two
forecasts may be smaller than its own noise.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distdiff.data.panel import Panel, ranges

_STEPS, _LEAST_STEPS, _LAG = 500, 100, 10
_NEIGHBOURS, _CLOSE, _SWEEPS = 6, 3.0, 3
_STEADY = 0.8  # a gap's deviation over that of its changes, which is 0.71 for white noise


def _size_of_changes(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.ma.masked_invalid(values[:, _LAG:] - values[:, :-_LAG]).std(1).filled(0))


def _stays_above(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Tell for each pair of rows whether the gap was never negative, does not wander, and is small
    beside the series' own moves."""
    gap = np.ma.masked_invalid(upper - lower)
    steady = gap.std(1) < _STEADY * _size_of_changes(upper - lower)
    close = gap.mean(1) < _CLOSE * _size_of_changes(upper)
    return np.asarray(
        ((gap.count(1) >= _LEAST_STEPS) & (gap.min(1) >= 0) & steady & close).filled(False)
    )


@dataclass(frozen=True)
class Order:
    pairs: np.ndarray
    """[pairs, 2] the upper series and the lower one."""
    groups: np.ndarray
    """[series] a number that those of a pair share."""

    @classmethod
    def none(cls, series: int) -> Self:
        return cls(np.zeros((0, 2), dtype=np.int64), np.arange(series))

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """Such series rise and fall by the same amounts. So sorted by their latest rise, each needs
        comparing with a few neighbours only."""
        latest = panel.lengths[:, None] + np.arange(-_STEPS, 0)
        values, ends = panel.at(np.arange(len(panel)), latest), panel.ends
        halves = np.ma.masked_invalid(values[:, -_LEAST_STEPS:]).reshape(len(panel), 2, -1).mean(2)
        order = np.lexsort(((halves[:, 1] - halves[:, 0]).filled(np.inf), ends))
        values, found, linked = values[order], [], np.zeros(len(panel), dtype=bool)
        for apart in range(1, min(_NEIGHBOURS + 1, len(panel))):
            one, other = np.arange(len(panel) - apart), np.arange(apart, len(panel))
            for upper, lower in (one, other), (other, one):
                kept = np.flatnonzero(~(values[upper] < values[lower]).any(1))
                kept = kept[ends[order[upper[kept]]] == ends[order[lower[kept]]]]
                kept = kept[_stays_above(values[upper[kept]], values[lower[kept]])]
                found.append(order[np.stack([upper[kept], lower[kept]], 1)])
                linked[ranges(kept + 1, np.full(len(kept), apart))] = True
        groups = np.minimum.reduceat(order, np.flatnonzero(~linked))[np.cumsum(~linked) - 1]
        return cls(np.concatenate([cls.none(0).pairs, *found]), groups[order.argsort()])

    def together(self, size: int) -> list[np.ndarray]:
        """All series, in chunks of about that size which split no group."""
        series = self.groups.argsort(kind="stable")
        groups = self.groups[series]
        return np.split(series, np.setdiff1d(np.searchsorted(groups, groups[::size]), [0]))

    def keep(self, paths: np.ndarray, series: np.ndarray) -> None:
        """Wherever two of the [series, samples, horizon] paths have crossed, they swap values."""
        rows = np.full(len(self.groups), -1)
        rows[series] = np.arange(len(series))
        pairs = rows[self.pairs]
        for upper, lower in _SWEEPS * pairs[(pairs >= 0).all(1)].tolist():
            paths[[lower, upper]] = np.sort(paths[[lower, upper]], 0)
