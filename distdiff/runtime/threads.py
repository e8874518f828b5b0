"""CPU threads, and the state of a process that distdiff owns or is called from."""

import ctypes
import math
import os
import platform
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress

import psutil
import torch

from distdiff.runtime.processes import container_limit


def usable_cores() -> int:
    """Count the physical cores, within this process's affinity and its container's quota."""
    cores = psutil.cpu_count(logical=False) or os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    return math.ceil(min(cores, allowed, container_limit("cpu")))


def _keep_freed_memory() -> None:
    """Stop glibc handing each step's tensors back to the kernel, only to fault them in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(mmap_threshold, 32 * 2**20)
        ctypes.CDLL(None).mallopt(trim_threshold, 512 * 2**20)


@contextmanager
def patient_threads() -> Iterator[None]:
    """On Linux, the threads that start within never take a core from another when they wake.

    It is for gloo's, where CPU ranks use every core. Its socket thread would interrupt the thread
    that holds a connection's lock, and then spin on that lock until its time slice ends.
    """
    with ExitStack() as stack:
        with suppress(OSError):  # a sandbox may forbid it
            if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


class _Calls:
    """Library calls under way. The first sets torch's global state, and the last restores it.

    cuDNN's attention is switched off, as it plans every new shape for about half a second.
    """

    lock, count, host_dtype, host_cudnn = threading.Lock(), 0, torch.float32, True


@contextmanager
def isolated_torch(threads: int | None) -> Iterator[None]:
    """Let a library call work in any state of its host, and leave torch as it found it."""
    before = torch.get_num_threads()
    with _Calls.lock:
        if not _Calls.count:
            _Calls.host_dtype = torch.get_default_dtype()
            _Calls.host_cudnn = torch.backends.cuda.cudnn_sdp_enabled()
            torch.set_default_dtype(torch.float32)
            torch.backends.cuda.enable_cudnn_sdp(False)
        _Calls.count += 1
    if threads:
        torch.set_num_threads(threads)
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    try:
        with torch.inference_mode(False), torch.enable_grad(), on_cpu:
            yield
    finally:
        if threads:
            torch.set_num_threads(before)
        with _Calls.lock:
            _Calls.count -= 1
            if not _Calls.count:
                torch.set_default_dtype(_Calls.host_dtype)
                torch.backends.cuda.enable_cudnn_sdp(_Calls.host_cudnn)


def tune_process(threads: int | None) -> None:
    """Set the threads and the allocator of a process that distdiff owns."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    # Launchers set OMP_NUM_THREADS=1 by themselves, which says nothing of the user's wishes.
    launched = "ACCELERATE_MIXED_PRECISION" in os.environ or "LOCAL_RANK" in os.environ
    if threads is None and asked.isdigit() and int(asked) > launched:
        threads = int(asked)
    neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    torch.set_num_threads(threads or max(1, usable_cores() // neighbours))
    torch.backends.cuda.enable_cudnn_sdp(False)
    _keep_freed_memory()


def prepare_process(threads: int, *, gpu: bool) -> None:
    """Prepare a worker on Ray."""
    for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE", "MASTER_ADDR"):
        os.environ.pop(name, None)  # a scheduler's, inherited through Ray
    os.environ["ACCELERATE_USE_CPU"] = str(not gpu)
    tune_process(threads)
