"""What an epoch has to show, as plain data that can travel to a driver, and how it is measured."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from distdiff.data.windows import Windows
from distdiff.diffusion.pilot_result import PilotResult
from distdiff.evaluation.metrics import INTERVAL_LEVELS
from distdiff.methods.weights import Tensors
from distdiff.model.marginals import from_samples
from distdiff.model.member import Member
from distdiff.runtime.ranks import Ranks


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


_BINS, _FAN_SAMPLES = 20, 40


class LossTally:
    """The rows and the sum of each loss by bin of timesteps, kept on the device."""

    def __init__(self, steps: int, device: torch.device) -> None:
        self.steps, self.bins, self.device = steps, min(_BINS, steps), device
        self.sums: Tensors = {}

    def add(self, t: Tensor, losses: Tensors) -> None:
        bins = (t - 1) * self.bins // self.steps
        # Taking each out and putting it back keeps the method's order, which a checkpoint forgets.
        for name, loss in losses.items():
            sums = self.sums.pop(name, None)
            sums = t.new_zeros(self.bins, 2, dtype=torch.float64) if sums is None else sums
            terms = torch.stack([torch.ones_like(loss), loss], 1).double()
            self.sums[name] = sums.index_add_(0, bins, terms)

    def total(self) -> Tensor:
        return torch.stack(list(self.sums.values())).sum()

    def restore(self, sums: Tensors, is_main: bool) -> None:
        """The main rank takes over the sums of all."""
        self.sums = {name: own.to(self.device) * is_main for name, own in sums.items()}

    def of_all_ranks(self, ranks: Ranks) -> Tally:
        sums = {name: ranks.sum(own).cpu().numpy().copy() for name, own in self.sums.items()}
        rows = next(iter(sums.values()))[:, 0]
        return Tally(self.steps, rows, {name: own[:, 1] for name, own in sums.items()})


def sample_fans(member: Member, windows: Windows, t_delta: int) -> Fans:
    batch, grid = windows.gather(windows.across(1, 1)[0]), member.grid
    steps = [t for t in grid.steps if t <= max(grid.start, t_delta)]
    estimates = {t: paths[:1] for t, paths in member.trajectory(batch, _FAN_SAMPLES, steps)}
    bands = {}
    for name, t in (("Full process", steps[-1]), (f"Stopped at t = {t_delta}", t_delta)):
        mean, _, quantiles, _ = from_samples(estimates[t], INTERVAL_LEVELS)
        bands[name] = torch.cat([mean[0, :, None], quantiles[0]], dim=1).cpu().numpy()
    return Fans(batch.context[0].cpu().numpy(), batch.target[0].cpu().numpy(), bands)
