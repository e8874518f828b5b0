"""Choices that follow from the machine: device, precision, threads and working memory."""

import ctypes
import math
import os
import platform
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

import psutil
import torch

_DTYPES = {"float32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}
_LAUNCHER_PRECISIONS = {"bf16": "bfloat16", "fp16": "float16"}


def best_device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def has_bfloat16(device: torch.device) -> bool:
    """Natively: emulated bfloat16 is many times slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    features = torch.cpu.get_capabilities()
    return device.type == "cpu" and bool(features.get("avx512_bf16") or features.get("amx_bf16"))


def choose_dtype(precision: str, device: torch.device) -> torch.dtype:
    if precision == "auto":
        launcher = os.environ.get("ACCELERATE_MIXED_PRECISION", "")
        fallback = "float16" if device.type == "cuda" else "float32"
        native = "bfloat16" if has_bfloat16(device) else fallback
        precision = _LAUNCHER_PRECISIONS.get(launcher, native)
    return _DTYPES[precision]


def autocast(device: torch.device, dtype: torch.dtype) -> AbstractContextManager[object]:
    if dtype == torch.float32:
        return nullcontext()
    return torch.autocast(device.type, dtype)


def working_bytes(memory_mb: int | None, device: torch.device) -> int:
    """A CPU gains little from larger chunks; a GPU needs them to be busy."""
    return (memory_mb or (256 if device.type == "cpu" else 2048)) * 2**20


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


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    """For library calls, which leave their host's setting as they found it."""
    if threads is None:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def tune_process(threads: int | None) -> None:
    """For processes that distdiff owns."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    # Launchers set OMP_NUM_THREADS=1 by themselves, which says nothing of the user's wishes.
    launched = "ACCELERATE_MIXED_PRECISION" in os.environ or "LOCAL_RANK" in os.environ
    if threads is None and asked.isdigit() and int(asked) > launched:
        threads = int(asked)
    neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    torch.set_num_threads(threads or max(1, usable_cores() // neighbours))
    _keep_freed_memory()


def prepare_process(threads: int, *, gpu: bool) -> None:
    for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE", "MASTER_ADDR"):
        os.environ.pop(name, None)  # a scheduler's, inherited through Ray
    os.environ["ACCELERATE_USE_CPU"] = str(not gpu)
    tune_process(threads)
