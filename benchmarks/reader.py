"""The reader on a million rows, against `pandas.read_csv` with date parsing."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import Tables, interleaved, milliseconds, ratio
from distdiff import read_series

ROWS, COLUMNS = 1_000_000, 10_000


def run() -> Tables:
    values = np.random.default_rng(0).normal(500, 100, (ROWS, 4)).round(3)
    times = pd.date_range("2020", periods=ROWS, freq="min", name="ds")
    wide = pd.DataFrame(values, times, list("abcd")).reset_index()
    names = np.repeat([f"meter {n}" for n in range(100)], ROWS // 100)
    long = pd.DataFrame(
        {"unique_id": names, "ds": np.tile(times[: ROWS // 100], 100), "y": values[:, 0]}
    )
    day_first = "%d.%m.%Y %H:%M"
    cases: dict[str, tuple[pd.DataFrame, dict]] = {
        "wide": (wide, {}),
        "long": (long, {}),
        "wide, day first, decimal comma": (
            wide,
            {"sep": ";", "decimal": ",", "date_format": day_first},
        ),
    }
    table = [["File", "pandas, ms", "distdiff, ms", "Time taken"]]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        for name, (frame, spelling) in cases.items():
            frame.to_csv(path, index=False, **spelling)
            plain = partial(pd.read_csv, path, parse_dates=["ds"], **spelling)
            theirs, ours = interleaved(
                {"pandas": plain, "ours": partial(read_series, path)}, 5
            ).values()
            table.append(
                [
                    f"A million rows, {name}",
                    milliseconds(theirs),
                    milliseconds(ours),
                    ratio(ours, theirs),
                ]
            )
        many = pd.DataFrame(np.resize(values, (25, COLUMNS)), times[:25]).add_prefix("meter ")
        many.to_csv(path)
        theirs, ours = interleaved(
            {"pandas": partial(pd.read_csv, path), "ours": partial(read_series, path)}, 3
        ).values()
        table.append(
            [
                f"{COLUMNS:,} columns of 25 rows",
                milliseconds(theirs),
                milliseconds(ours),
                ratio(ours, theirs),
            ]
        )
    return {"reader": table}
