"""Memory and time on generated data of Traffic's shape at horizon 720, and at ten times that."""

import sys
import tempfile
import time
from pathlib import Path

from benchmarks.generated import write_lookalike
from benchmarks.measuring import (
    Tables,
    command,
    interleaved,
    milliseconds,
    ratio,
    stepping,
    trainer_for,
)
from distdiff.sources.demo import synthetic_panel
from distdiff.training.trainer import Trainer

LENGTH, SERIES, HORIZON = 17_544, 862, 720
_SHAPES = {
    "Traffic's": (LENGTH, SERIES),
    "10x series": (LENGTH, 10 * SERIES),
    "10x length": (10 * LENGTH, SERIES),
}
# Linux's own mark for the process: `ru_maxrss` would inherit the parent's.
_PEAK = (
    "import atexit, re, runpy\n"
    "peak = lambda: re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]\n"
    "atexit.register(lambda: print(peak()))\n"
    "runpy.run_module({!r}, run_name='__main__')"
)


def peak(module: str, *arguments: object, **environment: str) -> tuple[float, float]:
    """Seconds and peak GB of a module, in a process of its own."""
    started = time.perf_counter()
    output = command(sys.executable, "-c", _PEAK.format(module), *arguments, **environment)
    return time.perf_counter() - started, int(output.split()[-1]) * 1024 / 1e9


def _runs(folder: Path) -> list[list[str]]:
    write_lookalike("traffic", folder)
    train = ["train", "--dataset", "traffic", "--horizon", HORIZON, "--max-steps", 20, "--out"]
    commands = {
        "20 steps with pilot and scoring, default": [*train, folder / "default"],
        "20 steps of 448 rows, paper": [
            *(*train, folder / "paper", "--preset", "paper"),
            *("--set", "training.batch_size=448"),
        ],
        "scoring 100 early-stopped samples, paper": [
            "evaluate",
            folder / "paper",
            "--sampler",
            "early",
        ],
    }
    commands["quantiles of the total over all series, default"] = [
        *("forecast", folder / "default", "--total", "all", "--out", folder / "total.csv"),
        *("--set", "evaluation.samples=100"),
    ]
    table = [["Traffic's shape", "Seconds", "Peak GB"]]
    for name, arguments in commands.items():
        seconds, gb = peak("distdiff", *arguments, DISTDIFF_DATA=str(folder))
        table.append([name, f"{seconds:.0f}", f"{gb:.2f}"])
    return table


def _trainer(shape: str, steps: int) -> Trainer:
    settings = {"data.dataset": "demo", "data.horizon": HORIZON, "training.max_steps": steps}
    return trainer_for(settings, synthetic_panel(*_SHAPES[shape]))


def _growth() -> list[list[str]]:
    times = interleaved({shape: stepping(_trainer(shape, 100)) for shape in _SHAPES})
    table = [["Shape", "Step, ms", "Step time", "Data GB", "Peak GB beyond the data"]]
    for shape, (length, series) in _SHAPES.items():
        data = length * series * (8 + 4) / 1e9  # float64 as read, float32 as standardised
        step = milliseconds(times[shape]), ratio(times[shape], times["Traffic's"])
        table.append([shape, *step, f"{data:.2f}", f"{peak(__name__, shape)[1] - data:.2f}"])
    return table


def run() -> Tables:
    with tempfile.TemporaryDirectory() as folder:
        return {"scale": _runs(Path(folder)), "growth": _growth()}


if __name__ == "__main__":
    _trainer(sys.argv[1], 2).run_epoch()
