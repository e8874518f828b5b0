"""Standardise each series by its own past."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distdiff.data.panel import Panel

_LIMIT = 1e9  # deviations; keeps squares finite in float32


@dataclass(frozen=True, eq=False)
class Scaler:
    """A mean and deviation per series, in float64 so that a huge offset loses no detail."""

    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def fit(cls, panel: Panel, ends: np.ndarray) -> Self:
        """From each series' values before its end position."""
        mean, std = np.zeros(len(panel)), np.ones(len(panel))
        for i, end in enumerate(ends):
            values = panel.series(i)[:end]
            values = values[np.isfinite(values)]
            if values.size and values.min() < values.max():
                mean[i], std[i] = values.mean(), values.std()
            elif values.size:  # a constant has no deviation, so its size stands in for one
                mean[i], std[i] = values[0], abs(values[0]) or 1.0
        return cls(mean, std)

    def standardise(self, panel: Panel) -> np.ndarray:
        scaled = np.empty(len(panel.values), dtype=np.float32)
        for i, offset in enumerate(panel.offsets):
            series = (panel.series(i) - self.mean[i]) / self.std[i]
            scaled[offset : offset + len(series)] = series.clip(-_LIMIT, _LIMIT)
        return scaled

    def restore(self, values: np.ndarray, series: np.ndarray) -> np.ndarray:
        """[rows, ...] standardised values back in the units of each row's series."""
        shape = (-1,) + (1,) * (values.ndim - 1)
        return values * self.std[series].reshape(shape) + self.mean[series].reshape(shape)
