"""Interleaved timing, and what the benchmarks share."""

import itertools
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from distdiff.config import build_config
from distdiff.data.panel import Panel
from distdiff.runtime.hardware import best_device, has_bfloat16
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.threads import usable_cores
from distdiff.sources import load_panel
from distdiff.training.trainer import Trainer

Tables = dict[str, list[list[str]]]
DEVICE = best_device()
PRECISIONS = ["float32", "bfloat16"] if has_bfloat16(DEVICE) else ["float32"]
DISTDIFF = [sys.executable, "-m", "distdiff"]
T_DELTA = 350  # for steps that are timed without a pilot


def timed(work: Callable[[], object], repeats: int = 1) -> float:
    """Seconds per call."""
    started = time.perf_counter()
    for _ in range(repeats):
        work()
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return (time.perf_counter() - started) / repeats


def interleaved(
    works: Mapping[str, Callable[[], object]], rounds: int = 5, least_seconds: float = 0.5
) -> dict[str, list[float]]:
    """Every round times each work once, so that a slow minute touches them all."""
    repeats = {name: 1 + int(least_seconds / timed(work)) for name, work in works.items()}
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(rounds):
        for name, work in works.items():
            times[name].append(timed(work, repeats[name]))
    return times


def ratio(slow: Sequence[float], fast: Sequence[float]) -> str:
    """The median and range over the rounds."""
    ratios = sorted(a / b for a, b in zip(slow, fast, strict=True))
    middle = statistics.median(ratios)
    digits = 0 if middle >= 100 else 1 if middle >= 10 else 2
    span = f" ({ratios[0]:.{digits}f} to {ratios[-1]:.{digits}f})" if len(ratios) > 1 else ""
    return f"{middle:.{digits}f}x{span}"


def milliseconds(times: Sequence[float]) -> str:
    return f"{1000 * statistics.median(times):,.1f}"


def trainer_for(settings: Mapping[str, Any], panel: Panel | None = None) -> Trainer:
    """On ETTh1, unless the settings say otherwise."""
    config = build_config({"data.dataset": "etth1"}, settings)
    return Trainer(config, panel or load_panel(config), Ranks(config.runtime))


def stepping(trainer: Trainer) -> Callable[[], object]:
    """The steps start over where the plan ends, as the learning rates do not go beyond it."""
    steps = itertools.cycle(range(trainer.plan.total_steps))
    return lambda: trainer.stepper(next(steps), T_DELTA)


def command(*arguments: object, **environment: str) -> str:
    """Run to its end, and return the standard output."""
    parts, variables = [str(part) for part in arguments], os.environ | environment
    done = subprocess.run(parts, env=variables, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(parts)} failed:\n{done.stderr}")
    return done.stdout


@contextmanager
def waiting(*arguments: object, **environment: str) -> Iterator[Callable[[int], None]]:
    """A process that stays loaded, so that the sides can take turns. It does the work whose number
    it is sent, and prints an empty line whenever it is ready for the next."""
    parts, variables = [str(part) for part in arguments], os.environ | environment
    pipe = subprocess.PIPE
    with subprocess.Popen(parts, stdin=pipe, stdout=pipe, env=variables, text=True) as process:

        def wait() -> None:
            if not process.stdout or process.stdout.readline() != "\n":
                raise RuntimeError(f"The work under {parts[0]} failed.")

        def work(number: int) -> None:
            print(number, file=process.stdin, flush=True)
            wait()

        wait()
        yield work


def hardware() -> str:
    name, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        lines = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        name = next(lines, f": {name}").partition(": ")[2]
    gpu = torch.cuda.get_device_name() if DEVICE.type == "cuda" else "no GPU"
    half = "with" if has_bfloat16(DEVICE) else "without"
    cores = f"{usable_cores()} cores of {name}"
    return f"{cores}, {half} native bfloat16, {gpu}, torch {torch.__version__}.\n"
