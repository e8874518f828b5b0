"""What an epoch has to show, as plain data that can travel from a worker to a driver."""

from dataclasses import dataclass

import numpy as np

from distdiff.diffusion.pilot_result import PilotResult


@dataclass(frozen=True)
class Fans:
    """One validation row under the full and the early-stopped process."""

    context: np.ndarray
    target: np.ndarray
    bands: dict[str, np.ndarray]  # [horizon, 5]: the mean, then `INTERVAL_LEVELS`


@dataclass(frozen=True)
class Tally:
    """An epoch's training rows and the sums of their losses, by bin of the timesteps 1..`steps`."""

    steps: int
    rows: np.ndarray
    losses: dict[str, np.ndarray]

    @property
    def means(self) -> dict[str, float]:
        return {name: float(sums.sum() / self.rows.sum()) for name, sums in self.losses.items()}


@dataclass(frozen=True)
class EpochReport:
    epoch: int
    step: int
    stage: int | None  # counted from 0, if there are several
    learning_rate: float
    tally: Tally
    validation: dict[str, float]
    pilot: PilotResult | None  # a stage that does not denoise has neither
    fans: Fans | None
    training_seconds: float
    monitoring_seconds: float

    def summary(self) -> dict[str, float]:
        """The epoch's row of `history.csv`. `train_loss` is the first of the method's losses."""
        losses = self.tally.means
        row = {"epoch": self.epoch, "step": self.step, "train_loss": next(iter(losses.values()))}
        row["quantile_loss"] = losses.pop("quantiles", 0.0)
        row |= {f"{name}_loss": loss for name, loss in losses.items() if name != "denoising"}
        row |= {} if self.stage is None else {"stage": self.stage}
        row |= {f"validation_{name}": value for name, value in self.validation.items()}
        if pilot := self.pilot:
            errors = {f"pilot_{k}": v for k, v in pilot.findings().items() if "mse" in k}
            row |= {"t_delta": pilot.t_delta} | errors
        return row | {
            "learning_rate": self.learning_rate,
            "rows_per_second": float(self.tally.rows.sum()) / self.training_seconds,
            "training_seconds": self.training_seconds,
            "monitoring_seconds": self.monitoring_seconds,
        }
