"""Standardise each series by its own past."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distdiff.data.outliers import without_faults
from distdiff.data.panel import Panel

_LIMIT = 1e9  # deviations; keeps squares finite in float32
_RESOLVED = 1e3


@dataclass(frozen=True, eq=False)
class Scaler:
    """A mean and deviation per series, in float64 so that a huge offset loses no detail."""

    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def fit(cls, panel: Panel, ends: np.ndarray, *, guard: bool = False) -> Self:
        """Fit it to each series' values before its end position. The `guard` leaves out faults."""
        panel = without_faults(panel) if guard else panel
        mean, std = np.zeros(len(panel)), np.ones(len(panel))
        for series, span, starts, owners, positions in panel.blocks():
            values = panel.values[span]
            seen = np.isfinite(values) & (positions < ends[owners])
            count = np.add.reduceat(seen, starts, dtype=np.int64).clip(min=1)
            mean[series] = np.add.reduceat(np.where(seen, values, 0), starts) / count
            squares = np.where(seen, values - mean[owners], 0) ** 2
            known = np.where(seen, values, np.nan)
            low, high = (np.nan_to_num(f.reduceat(known, starts)) for f in (np.fmin, np.fmax))
            # A constant has no deviation, so its size stands in for one.
            mean[series] = np.where(low < high, mean[series], low)
            deviation = np.where(
                low < high, np.sqrt(np.add.reduceat(squares, starts) / count), abs(low)
            )
            std[series] = np.where(deviation > 0, deviation, 1.0)
        return cls(mean, std)

    def standardise(self, panel: Panel) -> np.ndarray:
        scaled = np.empty(len(panel.values), dtype=np.float32)
        for _, span, _, owners, _ in panel.blocks():
            values = (panel.values[span] - self.mean[owners]) / self.std[owners]
            scaled[span] = values.clip(-_LIMIT, _LIMIT)
        return scaled

    @property
    def zero(self) -> np.ndarray:
        """Each series' own zero, standardised exactly as a value of zero is."""
        return ((0 - self.mean) / self.std).clip(-_LIMIT, _LIMIT).astype(np.float32)

    def restore(self, values: np.ndarray, series: np.ndarray) -> np.ndarray:
        """[rows, ...] standardised values back in the units of each row's series."""
        shape = (-1,) + (1,) * (values.ndim - 1)
        mean, std, zero = (part[series].reshape(shape) for part in (self.mean, self.std, self.zero))
        exact = (values == zero) & (np.abs(mean) < _RESOLVED * std)  # no sale is 0, not 1e-8
        return np.where(exact, 0.0, values * std + mean)
