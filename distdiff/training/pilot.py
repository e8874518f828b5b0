"""The shared pilot: ranks split its windows, and the main process broadcasts t_δ."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from distdiff.data.dataset import Dataset
from distdiff.data.windows import Batch, Windows
from distdiff.diffusion.breakpoint import breakpoints, median_step
from distdiff.evaluation.sampling import Sampling
from distdiff.training.plan import Plan
from distdiff.training.ranks import Ranks


@dataclass(frozen=True)
class PilotResult:
    t_delta: int
    grid: tuple[int, ...]
    breakpoints: np.ndarray  # [windows]
    curves: np.ndarray  # [windows, steps] of the score
    errors: np.ndarray  # [steps] MSE of the mean forecast, were sampling stopped there
    sample_errors: np.ndarray  # [steps] MSE of a single trajectory


def _row_curves(sampling: Sampling, batch: Batch, samples: int) -> Tensor:
    """[rows, steps, 4] sums over leads: estimate, error of samples and of their mean, count."""
    curves = []
    for _, estimate in sampling.trajectory(batch, samples, sampling.schedule.grid):
        error = estimate - batch.target[:, None]
        terms = estimate.mean(1), error.square().mean(1), error.mean(1).square()
        observed = (~batch.target.isnan()).sum(1)
        curves.append(
            torch.stack([terms[0].sum(1), *(t.nansum(1) for t in terms[1:]), observed], 1)
        )
    return torch.stack(curves, dim=1)


def run_pilot(
    sampling: Sampling, windows: Windows, rows: Tensor, samples: int, ranks: Ranks, *, oracle: bool
) -> PilotResult:
    """`rows` is [windows, series]. An oracle scores squared error instead of the estimate."""
    grid, mine = sampling.schedule.grid, ranks.shard(rows)
    pieces = [
        _row_curves(sampling, batch, samples)
        for batch in sampling.chunks(windows, mine.flatten(), samples)
    ]
    sums = (
        torch.cat(pieces).unflatten(0, mine.shape).sum(1)
        if pieces
        else torch.zeros(0, len(grid), 4)
    )

    def score(sums: Tensor) -> Tensor:
        if oracle:
            return sums[..., 1] / sums[..., 3].clamp(min=1)
        return sums[..., 0] / (rows.shape[1] * windows.horizon)

    steps = ranks.gather([breakpoints(grid, score(sums))], len(rows)).long()
    t_delta = ranks.broadcast(median_step(steps))
    sums = ranks.gather([sums], len(rows), len(grid), 4)
    _, sample_errors, errors, count = sums.sum(0).numpy().T
    count = count.clip(min=1)
    return PilotResult(
        t_delta, grid, steps.numpy(), score(sums).numpy(), errors / count, sample_errors / count
    )


def planned_pilot(
    sampling: Sampling, dataset: Dataset, plan: Plan, score: str, ranks: Ranks
) -> PilotResult:
    windows = dataset.train if score == "train_error" else dataset.validation
    rows = windows.across(plan.pilot_windows, plan.pilot_series)
    return run_pilot(sampling, windows, rows, plan.pilot_samples, ranks, oracle=score != "mean")
