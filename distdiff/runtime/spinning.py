"""Let OpenMP's waiting threads spin only while no other program needs their cores.

Spinning speeds up an idle machine, and slows a busy one several times over. OMP_WAIT_POLICY is read
once, when torch is imported. But GNU's runtime also stops spinning while it manages more threads
than there are cores, so a helper holds that many, asleep, whenever the machine is crowded.
"""

import ctypes
import os
import threading
import time
from functools import cache
from pathlib import Path

import psutil
import torch

_LOOK_SECONDS, _SLACK_CORES = 0.5, 0.25


def _others_seconds() -> float:
    """CPU time that other processes have spent on the cores that this one may use."""
    cores = psutil.cpu_times(percpu=True)
    ours = (cores[index] for index in os.sched_getaffinity(0) if index < len(cores))
    return sum(core.user + core.nice + core.system for core in ours) - time.process_time()


def _hold_a_team(gomp: ctypes.CDLL) -> threading.Event:
    """Until the returned event is set."""
    release = threading.Event()

    def hold() -> None:
        gomp.GOMP_parallel(gomp.omp_get_thread_num, None, gomp.omp_get_num_procs() + 1, 0)
        release.wait()

    threading.Thread(target=hold, name="distdiff-idle", daemon=True).start()
    return release


class _Watch(threading.Thread):
    threads = 1

    def __init__(self, gomp: ctypes.CDLL) -> None:
        super().__init__(name="distdiff-watch", daemon=True)
        self.gomp = gomp

    def run(self) -> None:
        release: threading.Event | None = _hold_a_team(self.gomp)
        while True:
            began, before = time.monotonic(), _others_seconds()
            time.sleep(_LOOK_SECONDS)
            taken = (_others_seconds() - before) / (time.monotonic() - began)
            if taken + self.threads > len(os.sched_getaffinity(0)) + _SLACK_CORES:
                release = release or _hold_a_team(self.gomp)
            elif release:
                release.set()
                release = None


@cache
def _watch() -> _Watch | None:
    library = Path(torch.__file__).parent / "lib" / "libgomp.so.1"
    if {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & set(os.environ) or not library.exists():
        return None
    (watch := _Watch(ctypes.CDLL(str(library)))).start()
    return watch


def spin_only_when_idle(threads: int) -> None:
    """For the rest of the process, which computes on so many threads."""
    if threads > 1 and (watch := _watch()):
        watch.threads = threads
