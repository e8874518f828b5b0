"""Choices that follow from the machine: device, precision and working memory."""

import math
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import psutil
import torch

from distdiff.errors import DistdiffError, counted, warn
from distdiff.runtime.processes import container_limit

GPU_MEMORY_MB = 2048
_HALF = {"bfloat16": torch.bfloat16, "float16": torch.float16}


def is_set(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in ("1", "true", "yes", "on", "y", "t")


def cpu_was_asked_for() -> bool:
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
    return hidden or is_set("ACCELERATE_USE_CPU")


def nvidia_devices() -> int:
    return len(list(Path("/dev").glob("nvidia[0-9]*")))


def unusable_gpus() -> str:
    """What is wrong, if this machine has GPUs that torch cannot use."""
    if cpu_was_asked_for() or not (count := nvidia_devices()) or torch.cuda.is_available():
        return ""
    cuda = torch.version.cuda
    cause = f"needs a driver for CUDA {cuda}" if cuda else "was built without CUDA"
    return (
        f"This machine has {counted(count, 'NVIDIA GPU')}, but torch {torch.__version__} {cause}. "
        "Install a torch for the CUDA version that nvidia-smi shows."
    )


def best_device() -> torch.device:
    if problem := unusable_gpus():
        warn(f"{problem} The CPU is used instead; ACCELERATE_USE_CPU=1 says that you mean it.")
    return torch.device("cuda" if not cpu_was_asked_for() and torch.cuda.is_available() else "cpu")


def checked_device(asked: str | torch.device | None) -> torch.device:
    if asked is None:
        return best_device()
    try:
        device = torch.device(asked)
    except (RuntimeError, TypeError):
        raise DistdiffError(f"{asked!r} is not a device. Give 'cpu', 'cuda' or 'cuda:N'.") from None
    if device.type not in ("cpu", "cuda"):
        raise DistdiffError(
            f"distdiff cannot run on {device.type!r}, as it needs float64 and special functions "
            "that only 'cpu' and 'cuda' have."
        )
    if device.type == "cuda" and (device.index or 0) >= (count := torch.cuda.device_count()):
        raise DistdiffError(
            f"There is no {str(device)!r}: torch {torch.__version__} sees {counted(count, 'GPU')}. "
            "Give 'cpu', or leave the device out."
        )
    return device if device.type == "cuda" else torch.device("cpu")


def has_bfloat16(device: torch.device) -> bool:
    """Natively: emulated bfloat16 is many times slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if hasattr(torch.cpu, "get_capabilities"):
        features = torch.cpu.get_capabilities()
        return device.type == "cpu" and bool(
            features.get("avx512_bf16") or features.get("amx_bf16")
        )
    return device.type == "cpu" and bool(torch.cpu._is_avx512_bf16_supported())


def choose_precision(precision: str, device: torch.device) -> str:
    """The name of the one that is used. Only a GPU has TensorFloat-32."""
    on_gpu = device.type == "cuda"
    if precision == "auto":
        native = "bfloat16" if has_bfloat16(device) else "float16" if on_gpu else "float32"
        launcher = os.environ.get("ACCELERATE_MIXED_PRECISION")
        precision = {"no": "tf32", "fp16": "float16"}.get(launcher or "", native)
    return "float32" if precision == "tf32" and not on_gpu else precision


def choose_dtype(precision: str, device: torch.device) -> torch.dtype:
    return _HALF.get(choose_precision(precision, device), torch.float32)


@contextmanager
def tensor_float(wanted: bool) -> Iterator[None]:
    """Let a GPU round the inputs of float32's matrix products, which is several times as fast."""
    if not wanted:
        yield
        return
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


def autocast(device: torch.device, dtype: torch.dtype) -> AbstractContextManager[object]:
    if dtype == torch.float32:
        return nullcontext()
    return torch.autocast(device.type, dtype)


def full_precision(like: torch.Tensor) -> torch.autocast:
    """Suspends mixed precision on the tensor's device."""
    return torch.autocast("cuda" if like.is_cuda else "cpu", enabled=False)


def working_bytes(memory_mb: int | None, device: torch.device) -> int:
    """A CPU gains little from larger chunks; a GPU needs them to be busy."""
    return (memory_mb or (256 if device.type == "cpu" else GPU_MEMORY_MB)) * 2**20


def host_bytes() -> float:
    """This rank's share of the machine's memory, or of its container's."""
    total = min(psutil.virtual_memory().total, container_limit("memory"))
    return total / int(os.environ.get("LOCAL_WORLD_SIZE") or 1)


def device_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return host_bytes() if device.type == "cpu" else math.inf


def spelt_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"
