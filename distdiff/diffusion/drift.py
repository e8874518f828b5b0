"""Algorithm 1, the pilot: find the step t_δ at which the clean estimate begins to drift."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor

from distdiff.data.batch import Batch, RowSource
from distdiff.diffusion.breakpoints import breakpoints, median_step
from distdiff.diffusion.grid import Grid
from distdiff.diffusion.pilot_result import PilotResult


class Sampling(Protocol):
    """A network's reverse process, as `methods.inference.Inference` offers it."""

    @property
    def grid(self) -> Grid: ...
    def chunks(self, windows: RowSource, rows: Tensor, samples: int) -> Iterator[Batch]: ...
    def trajectory(
        self, batch: Batch, samples: int, steps: Sequence[int]
    ) -> Iterator[tuple[int, Tensor]]: ...


class Team(Protocol):
    """The processes that share a pilot, as `runtime.ranks.Ranks` offers them."""

    def shard(self, items: Tensor) -> Tensor: ...
    def gather(self, pieces: list[Tensor], *shape: int) -> Tensor: ...
    def broadcast(self, number: int) -> int: ...


def run_pilot(
    process: Sampling, windows: RowSource, rows: Tensor, samples: int, team: Team, *, oracle: bool
) -> PilotResult:
    """Algorithm 1, on [N windows, series] rows with S = `samples` trajectories each."""
    grid, mine = process.grid.steps, team.shard(rows)

    # Run every trajectory through all M steps, and keep the clean estimate at each.
    pieces = [
        torch.stack(
            [_terms(y, batch.target) for _, y in process.trajectory(batch, samples, grid)], 1
        )
        for batch in process.chunks(windows, mine.flatten(), samples)
    ]
    own = [torch.cat(pieces).unflatten(0, (len(mine), -1)).sum(1)] if pieces else []
    sums = team.gather(own, len(rows), len(grid), 4)

    # A window's score s_t is its mean estimate. An oracle looks at the squared error instead.
    estimate, error, _, observed = sums.unbind(-1)
    values = rows.shape[1] * windows.width * windows.horizon
    curves = error / observed.clamp(min=1) if oracle else estimate / values

    # Fit two line segments to each window's curve; t_δ is the median of their breakpoints.
    steps = breakpoints(grid, curves)
    t_delta = team.broadcast(median_step(steps))

    _, sample_errors, errors, count = sums.sum(0).numpy().T
    count = count.clip(min=1)
    return PilotResult(
        t_delta, grid, steps.numpy(), curves.numpy(), errors / count, sample_errors / count
    )


def _terms(estimate: Tensor, target: Tensor) -> Tensor:
    """[rows, 4] sums over leads: estimate, squared error of samples and of their mean, count."""
    error = estimate - target[:, None]
    squares = error.square().mean(1).nansum(1), error.mean(1).square().nansum(1)
    return torch.stack([estimate.mean(1).sum(1), *squares, (~target.isnan()).sum(1)], 1)
