"""CPU threads, and the state of a process that distdiff owns or is a guest in."""

import ctypes
import math
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from distdiff.runtime.spinning import spin_only_when_idle


def usable_cores() -> int:
    """Physical cores, within this process's affinity and its container's quota."""
    limits = [psutil.cpu_count(logical=False) or os.cpu_count() or 1]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(math.ceil(int(quota) / int(period)))
    return min(limits)


def _keep_freed_memory() -> None:
    """Stop glibc handing each step's tensors back to the kernel, only to fault them in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(mmap_threshold, 32 * 2**20)
        ctypes.CDLL(None).mallopt(trim_threshold, 512 * 2**20)


class _Guests:
    """Library calls under way. The first sets torch's default type, and the last restores it."""

    lock, count, host_dtype = threading.Lock(), 0, torch.float32


@contextmanager
def isolated_torch(threads: int | None) -> Iterator[None]:
    """For library calls, which work in any state of their host and leave it as they found it."""
    before = torch.get_num_threads()
    spin_only_when_idle(threads or before)
    with _Guests.lock:
        if not _Guests.count:
            _Guests.host_dtype = torch.get_default_dtype()
            torch.set_default_dtype(torch.float32)
        _Guests.count += 1
    if threads:
        torch.set_num_threads(threads)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        if threads:
            torch.set_num_threads(before)
        with _Guests.lock:
            _Guests.count -= 1
            if not _Guests.count:
                torch.set_default_dtype(_Guests.host_dtype)


def tune_process(threads: int | None) -> None:
    """For processes that distdiff owns."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    # Launchers set OMP_NUM_THREADS=1 by themselves, which says nothing of the user's wishes.
    launched = "ACCELERATE_MIXED_PRECISION" in os.environ or "LOCAL_RANK" in os.environ
    if threads is None and asked.isdigit() and int(asked) > launched:
        threads = int(asked)
    neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    torch.set_num_threads(threads or max(1, usable_cores() // neighbours))
    spin_only_when_idle(torch.get_num_threads())
    _keep_freed_memory()


def prepare_process(threads: int, *, gpu: bool) -> None:
    for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE", "MASTER_ADDR"):
        os.environ.pop(name, None)  # a scheduler's, inherited through Ray
    os.environ["ACCELERATE_USE_CPU"] = str(not gpu)
    tune_process(threads)
