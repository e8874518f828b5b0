"""Forecasts of many series from Parquet: on two ranks, and in memory that does not grow."""

import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import DISTDIFF, Tables, command, ratio, timed
from benchmarks.ranks import two_ranks
from benchmarks.scale import peak
from distdiff.runtime.cluster import loopback_interface

_STEPS, _PER_FILE, _ROUNDS = 100, 25_000, 2


def _forecast(folder: Path, name: str, files: range) -> list[object]:
    """The arguments that forecast a data set of these files, which is written here."""
    (folder / name).mkdir()
    for file in files:
        days = np.tile(pd.date_range("2024", periods=_STEPS), _PER_FILE)
        names = np.repeat([f"item {file}-{one}" for one in range(_PER_FILE)], _STEPS)
        values = 50 + np.random.default_rng(file).normal(size=(_PER_FILE, _STEPS)).cumsum(1)
        table = pd.DataFrame({"unique_id": names, "ds": days, "y": values.ravel()})
        table.to_parquet(folder / name / f"{file}.parquet")
    flags = "--horizon", 14, "--set", "runtime.threads=1", "--out", folder / f"{name}.parquet"
    return ["forecast", "--data", folder / name, *flags]


def _speed(folder: Path) -> list[list[str]]:
    whole = _forecast(folder, "whole", range(4))
    halves = [_forecast(folder, f"half-{half}", range(half, 4, 2)) for half in range(2)]
    launch = partial(
        command, *two_ranks(), "-m", "distdiff", *whole, GLOO_SOCKET_IFNAME=loopback_interface()
    )

    def unconnected() -> None:
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda half: command(*DISTDIFF, *half), halves))

    together, apart = zip(
        *((timed(launch), timed(unconnected)) for _ in range(_ROUNDS)), strict=True
    )
    seconds = (f"{statistics.median(times):.1f}" for times in (together, apart))
    header = ["Series", "Two ranks, s", "Two unconnected halves, s", "Of their speed"]
    return [header, [f"{4 * _PER_FILE:,}", *seconds, ratio(apart, together)]]


def _memory(folder: Path) -> list[list[str]]:
    runs = {n: peak("distdiff", *_forecast(folder, f"files-{n}", range(n))) for n in (1, 10)}
    rows = (
        [f"{files * _PER_FILE:,}", f"{seconds:.0f}", f"{gb:.2f}", f"{gb / runs[1][1]:.2f}x"]
        for files, (seconds, gb) in runs.items()
    )
    return [["Series, in one process", "Seconds", "Peak GB", "Over the first"], *rows]


def run() -> Tables:
    with tempfile.TemporaryDirectory() as folder:
        return {"sharing": _speed(Path(folder)), "groups": _memory(Path(folder))}
