"""Generated files in the shape of the benchmarks that are too large to ship."""

from pathlib import Path

import pandas as pd

from distdiff.config.catalogue import benchmarks
from distdiff.sources.demo import synthetic_panel


def write_lookalike(name: str, folder: Path) -> None:
    """Put it where `DISTDIFF_DATA=folder` finds it."""
    benchmark = benchmarks()[name]
    values = synthetic_panel(benchmark.rows, benchmark.series).values.reshape(benchmark.series, -1)
    times = pd.date_range("2016-07-01 02:00", periods=benchmark.rows, freq="h", name="date")
    names = [*map(str, range(benchmark.series - 1)), "OT"]
    (folder / benchmark.path).parent.mkdir(parents=True)
    pd.DataFrame(values.T.round(3), times, names).to_csv(folder / benchmark.path)
