"""What an epoch has to show, as plain data that can travel from a worker to a driver."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from distdiff.data.windows import Windows
from distdiff.diffusion.drift import PilotResult
from distdiff.diffusion.sampling import Sampling
from distdiff.evaluation.metrics import INTERVAL_LEVELS
from distdiff.forecasting.marginals import from_samples

BINS = 20
_FAN_SAMPLES = 40


class LossTally:
    """Counts and losses by bin of timesteps, summed on the device."""

    def __init__(self, steps: int, device: torch.device) -> None:
        self.steps, self.bins = steps, min(BINS, steps)
        self.sums = torch.zeros(self.bins, 3, dtype=torch.float64, device=device)

    def add(self, t: Tensor, losses: Tensor) -> None:
        rows = torch.cat([torch.ones_like(losses[:, :1]), losses], dim=1)
        self.sums.index_add_(0, (t - 1) * self.bins // self.steps, rows.double())


@dataclass(frozen=True)
class Fans:
    """One validation row under the full and the early-stopped process."""

    context: np.ndarray
    target: np.ndarray
    bands: dict[str, np.ndarray]  # [horizon, 5]: the mean, then `INTERVAL_LEVELS`

    @classmethod
    def draw(cls, sampling: Sampling, windows: Windows, t_delta: int) -> "Fans":
        batch = windows.gather(windows.across(1, 1)[0])
        steps = [t for t in sampling.schedule.grid if t <= max(sampling.schedule.start, t_delta)]
        estimates = dict(sampling.trajectory(batch, _FAN_SAMPLES, steps))
        bands = {}
        for name, t in (("Full process", steps[-1]), (f"Stopped at t = {t_delta}", t_delta)):
            mean, _, quantiles, _ = from_samples(estimates[t], INTERVAL_LEVELS)
            bands[name] = torch.cat([mean[0, :, None], quantiles[0]], dim=1).cpu().numpy()
        return cls(batch.context[0].cpu().numpy(), batch.target[0].cpu().numpy(), bands)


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
