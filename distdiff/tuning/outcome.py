"""What a worker reports to the driver."""

import re
from dataclasses import dataclass
from typing import Any

import torch

from distdiff.errors import DivergedError
from distdiff.training.reports import EpochReport
from distdiff.tuning.ledger import Status

_DEVICE_ERRORS = re.compile(r"CUDA (driver )?error|CUDA GPUs|CUBLAS_|CUDNN_|CUFFT_|NCCL|ECC error")


@dataclass(frozen=True)
class Outcome:
    """What a trial has to say after an epoch."""

    status: Status
    report: EpochReport | None = None
    test: dict[str, Any] | None = None
    reason: str = ""
    device_fault: bool = False
    """The device failed, and is of no more use to this process."""
    slot: str = ""
    """The node and GPU that it ran on."""

    @classmethod
    def of_error(cls, error: BaseException) -> "Outcome":
        text = " ".join(str(error).split())[:400]
        if isinstance(error, DivergedError):
            return cls("diverged", reason=text)
        reason = f"{type(error).__name__}: {text}"
        if isinstance(error, MemoryError | torch.OutOfMemoryError) or "allocate memory" in text:
            return cls("out_of_memory", reason=reason)
        fault = isinstance(error, torch.AcceleratorError) or bool(_DEVICE_ERRORS.search(text))
        return cls("failed", reason=reason, device_fault=fault)
