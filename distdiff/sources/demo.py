"""Series from a known process: a daily cycle plus first-order autoregressive noise."""

import numpy as np
import pandas as pd

from distdiff.data.panel import Panel


def synthetic_panel(
    length: int = 3000, series: int = 4, *, phi: float = 0.9, cycle: float = 3.0, seed: int = 0
) -> Panel:
    """Hourly x_t = phi x_(t-1) + N(0, 1), plus a sine of amplitude `cycle`. The `demo` data."""
    random = np.random.default_rng(seed)
    values = random.standard_normal((length, series))
    values[0] /= np.sqrt(1 - phi**2)
    phases = random.uniform(0, 2 * np.pi, series)
    for t in range(1, length):
        values[t] += phi * values[t - 1]
    for hour in range(24):
        values[hour::24] += cycle * np.sin(2 * np.pi * hour / 24 + phases)
    names = [f"synthetic_{i + 1}" for i in range(series)]
    return Panel.from_matrix(values, names, pd.Timestamp("2024-01-01"), "h")
