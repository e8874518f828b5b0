"""How close rows come to a clean panel: one value per key and time, on a regular step."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from distdiff.data.calendar import instants_of, time_order


class Regularity(NamedTuple):
    repeats: int  # rows whose key and time an earlier row has
    even: float  # the share of the other gaps that are about the usual one
    rows_per_series: float

    @classmethod
    def of(cls, times: pd.Index, groups: np.ndarray) -> "Regularity":
        instants = instants_of(times)
        order = time_order(instants, groups)
        gaps = np.diff(instants[order])[np.diff(groups[order]) == 0]
        steps = gaps[gaps > 0]
        usual = np.median(steps[:: 1 + len(steps) // 10_000]) if len(steps) else 1
        even = np.mean((steps > 0.85 * usual) & (steps < 1.15 * usual)) if len(steps) else 0
        return cls(len(gaps) - len(steps), float(even), len(times) / (len(times) - len(gaps)))

    def repeats_rarely(self, rows: int) -> bool:
        """No more than a change of the clocks or a slip explains."""
        return self.repeats < max(2, 0.02 * rows)

    @property
    def regular(self) -> bool:
        return self.even >= 0.5 and self.rows_per_series >= 3
