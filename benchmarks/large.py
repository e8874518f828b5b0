"""A few steps of the large preset on two ranks, on generated files of the benchmarks' shapes."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.generated import write_lookalike
from benchmarks.measuring import Tables
from benchmarks.ranks import two_ranks
from distdiff.runtime.cluster import loopback_interface


def _family_bytes(process: psutil.Process) -> int:
    """Shared pages count once."""
    total = 0
    with suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                total += member.memory_full_info().pss
    return total


def _measured(arguments: list[object], data: str) -> list[str]:
    started, peak = time.perf_counter(), 0
    variables = os.environ | {"DISTDIFF_DATA": data, "GLOO_SOCKET_IFNAME": loopback_interface()}
    with psutil.Popen(list(map(str, arguments)), env=variables, stdout=sys.stderr) as process:
        while process.poll() is None:
            peak = max(peak, _family_bytes(process))
            time.sleep(1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, str(arguments))
    return [f"{time.perf_counter() - started:.0f}", f"{peak / 1e9:.1f}"]


def run() -> Tables:
    table = [["Two ranks, 3 steps", "Seconds", "Peak GB of all processes"]]
    search = [sys.executable, "launch/tune.py", "--horizons", 96, "--trials", 2]
    search += ["--workers-per-trial", 2, "--reruns", 0]
    commands = {
        "electricity": ("Two trials on Electricity's shape", search),
        "traffic": ("Training and scoring on Traffic's", [*two_ranks(), "launch/train.py"]),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (title, start) in commands.items():
            write_lookalike(name, Path(folder))
            flags = ["--dataset", name, "--preset", "large", "--max-steps", 3]
            out = Path(folder, "runs", name)
            table.append([title, *_measured([*start, *flags, "--out", out], folder)])
    return {"large": table}
