"""What passes between the driver and a worker."""

import re
from dataclasses import dataclass
from typing import Any

import torch

from distdiff.config import Config
from distdiff.errors import DivergedError
from distdiff.migrations import Record
from distdiff.model.files import Parts
from distdiff.training.reports import EpochReport
from distdiff.training.step import State
from distdiff.tuning.ledger import Status

_DEVICE_ERRORS = re.compile(r"CUDA (driver )?error|CUDA GPUs|CUBLAS_|CUDNN_|CUFFT_|NCCL|ECC error")
_FULL = re.compile(r"allocate memory|out of memory|ALLOC_FAILED|cudaErrorMemoryAllocation")
_ASSERT = "device-side assert"


def _standing_error() -> str:
    """After an assert, every call to the device fails with its message."""
    try:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
    except RuntimeError as error:
        return str(error)
    return ""


@dataclass(frozen=True, repr=False)
class Task:
    """What a trial's workers need to know."""

    config: Config
    dataset: str
    test: bool
    plugins: bytes
    """The user's networks, for workers that lack their files."""
    priors: dict[str, Record]
    """The user's own priors, for the same reason."""
    state: State | None


@dataclass(repr=False)
class Outcome:
    """What a trial has to say after an epoch, or early in its first."""

    status: Status
    report: EpochReport | None = None
    test: dict[str, Any] | None = None
    reason: str = ""
    device_fault: bool = False
    """The device failed, through no known fault of the trial."""
    poisoned: bool = False
    """This process cannot use its device again."""
    slot: str = ""
    """The node and GPU that it ran on."""
    delivered: float | None = None
    settled: bool = True
    """All its settings have acted on the `delivered` score, so that it may be judged."""
    config: Config | None = None
    state: State | None = None
    model: Parts | None = None
    """The weights of a completed trial, for its cell's ensemble."""

    @classmethod
    def of_error(cls, error: BaseException) -> "Outcome":
        text = " ".join(str(error).split())[:400]
        if isinstance(error, DivergedError):
            return cls("diverged", reason=text)
        reason = f"{type(error).__name__}: {text}"
        if isinstance(error, MemoryError | torch.OutOfMemoryError) or _FULL.search(text):
            return cls("out_of_memory", reason=reason)
        fault = type(error).__name__ == "AcceleratorError" or bool(_DEVICE_ERRORS.search(text))
        # Kernels run late, so an assert in one may first show as some other error of a later one.
        if fault and _ASSERT in f"{error} {_standing_error()}":
            cause = "A device-side assert, which usually means an index that is out of range."
            return cls("failed", reason=f"{cause} {reason}", poisoned=True)
        return cls("failed", reason=reason, device_fault=fault, poisoned=fault)
