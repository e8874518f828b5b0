"""What a worker reports to the driver."""

from dataclasses import dataclass
from typing import Any

import torch

from distdiff.errors import DivergedError
from distdiff.training.reports import EpochReport
from distdiff.tuning.ledger import Status


@dataclass(frozen=True)
class Outcome:
    """What a trial has to say after an epoch."""

    status: Status
    report: EpochReport | None = None
    test: dict[str, Any] | None = None
    reason: str = ""

    @classmethod
    def of_error(cls, error: BaseException) -> "Outcome":
        text = " ".join(str(error).split())[:400]
        if isinstance(error, DivergedError):
            return cls("diverged", reason=text)
        starved = (
            isinstance(error, MemoryError | torch.OutOfMemoryError) or "allocate memory" in text
        )
        return cls(
            "out_of_memory" if starved else "failed", reason=f"{type(error).__name__}: {text}"
        )
