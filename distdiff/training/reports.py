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
class EpochReport:
    epoch: int
    step: int
    learning_rate: float
    tally: np.ndarray  # [bins, 3]: rows, denoising loss and quantile loss, summed
    validation: dict[str, float]
    pilot: PilotResult
    fans: Fans
    training_seconds: float
    monitoring_seconds: float

    def summary(self) -> dict[str, float]:
        """The epoch's row of `history.csv`."""
        rows, denoising, quantile = self.tally.sum(0).tolist()
        pilot = self.pilot
        return {
            "epoch": self.epoch,
            "step": self.step,
            "train_loss": denoising / rows,
            "quantile_loss": quantile / rows,
            **{f"validation_{name}": value for name, value in self.validation.items()},
            "t_delta": pilot.t_delta,
            "pilot_mse_early": float(pilot.errors[pilot.grid.index(pilot.t_delta)]),
            "pilot_mse_full": float(pilot.errors[-1]),
            "learning_rate": self.learning_rate,
            "rows_per_second": rows / self.training_seconds,
            "training_seconds": self.training_seconds,
            "monitoring_seconds": self.monitoring_seconds,
        }
