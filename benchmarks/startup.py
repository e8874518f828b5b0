"""`distdiff --help` and a first forecast, against importing torch."""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.measuring import DISTDIFF, Tables, command, interleaved, milliseconds, ratio


def _first_forecast() -> None:
    sales = Path(__file__).parents[1] / "examples" / "sales.csv"
    with tempfile.TemporaryDirectory() as folder:
        files = "--out", Path(folder, "forecast.csv"), "--plot", Path(folder, "forecast.png")
        command(*DISTDIFF, "forecast", "--data", sales, "--horizon", 14, *files)


def run() -> Tables:
    works: dict[str, Callable[[], object]] = {
        "import torch": partial(command, sys.executable, "-c", "import torch"),
        "distdiff --help": partial(command, *DISTDIFF, "--help"),
        "A CSV to a plotted forecast": _first_forecast,
    }
    times = interleaved(works, rounds=3)
    rows = [
        [name, milliseconds(own), ratio(times["import torch"], own)] for name, own in times.items()
    ]
    return {"startup": [["Command", "ms", "Speed-up"], *rows]}
