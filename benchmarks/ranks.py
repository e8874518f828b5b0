"""Whole default runs on two ranks against one, each rank on a core or GPU of its own."""

import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import psutil

from benchmarks.measuring import DISTDIFF, Tables, ratio, trainer_for
from distdiff.config import build_config
from distdiff.config.files import shipped
from distdiff.runtime.cluster import loopback_interface

_ROUNDS = 3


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


def run() -> Tables:
    cores = psutil.Process().cpu_affinity()[:2]
    config, plan = build_config(), trainer_for({}).plan
    train = ["train", "--dataset", "etth1", "--set", "runtime.threads=1"]
    # Half the rows of each step, in epochs of the same length, and half the scoring.
    half = {
        "training.batch_size": config.training.batch_size // 2,
        "training.steps_per_epoch": plan.epoch_steps,
        "training.epochs": plan.epochs,
        "evaluation.stride": 2,
    }
    halved = [*DISTDIFF, *train, *(f"--set={key}={value}" for key, value in half.items())]
    one, two, apart = [], [], []
    for _ in range(_ROUNDS):
        one.append(_seconds([*DISTDIFF, *train], cores[0]))
        two.append(_seconds([*two_ranks(), "-m", "distdiff", *train]))
        with ThreadPoolExecutor() as pool:
            apart.append(max(pool.map(partial(_seconds, halved), cores)))
    share = statistics.median(a / b for a, b in zip(apart, two, strict=True))
    seconds = (f"{statistics.median(times):.1f}" for times in (one, two))
    header = ["One rank, s", "Two ranks, s", "Speed-up", "Ceiling", "Of the ceiling"]
    return {"ranks": [header, [*seconds, ratio(one, two), ratio(one, apart), f"{share:.0%}"]]}
