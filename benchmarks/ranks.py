"""Whole runs on two ranks against one, each rank on a core or GPU of its own."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import psutil

from benchmarks.measuring import DISTDIFF, Tables
from distdiff.config import build_config
from distdiff.config.files import shipped
from distdiff.runtime.cluster import loopback_interface

STEPS = 600


def _seconds(command: Sequence[object], core: int | None = None) -> float:
    """From the line that introduces the network to the one that names the saved run."""
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback_interface()}
    with tempfile.TemporaryDirectory() as folder:
        parts = [*map(str, command), "--out", folder]
        with subprocess.Popen(
            parts, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as job:
            if core is not None:
                psutil.Process(job.pid).cpu_affinity([core])
            lines = [(time.perf_counter(), line) for line in job.stderr or ()]
    if job.returncode:
        raise RuntimeError("".join(line for _, line in lines))
    start, end = (
        next(at for at, line in lines if word in line) for word in (" weights, ", "Saved ")
    )
    return end - start


def two_ranks() -> list[object]:
    """The launcher, for ranks that meet on loopback."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    launcher = [sys.executable, "-m", "accelerate.commands.launch", "--main_process_port", port]
    return [*launcher, "--config_file", shipped("configs/accelerate/cpu_ranks.yaml")]


def _compare(preset: str) -> list[str]:
    launcher = [*two_ranks(), "-m", "distdiff"]
    config, cores = build_config({"preset": preset}), psutil.Process().cpu_affinity()[:2]
    train = ["train", "--dataset", "etth1", "--preset", preset, "--max-steps", STEPS]
    train += ["--set", "runtime.threads=1", "--set", "training.patience=99"]
    # Half the rows of each step, in epochs of the same length, and half the scoring.
    half = [
        *("--set", f"training.batch_size={config.training.batch_size // 2}"),
        *("--set", f"evaluation.teraflops={config.evaluation.teraflops / 2}"),
    ]
    train += ["--set", f"training.steps_per_epoch={STEPS // 3}"]
    one, two = _seconds([*DISTDIFF, *train], cores[0]), _seconds([*launcher, *train])
    with ThreadPoolExecutor() as pool:
        apart = max(pool.map(partial(_seconds, [*DISTDIFF, *train, *half]), cores))
    return [
        preset,
        f"{one:.1f}",
        f"{two:.1f}",
        f"{one / two:.2f}x",
        f"{one / apart:.2f}x",
        f"{apart / two:.0%}",
    ]


def run() -> Tables:
    header = ["Preset", "One rank, s", "Two ranks, s", "Speed-up", "Ceiling", "Of the ceiling"]
    return {"ranks": [header, _compare("default"), _compare("paper")]}
