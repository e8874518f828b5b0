"""Algorithm 1, the pilot: find the step t_δ at which the clean estimate begins to drift.

It also tells drift from sampling noise. The mean of S independent estimates errs by their variance
over S even if nothing drifts, so that much is taken off its squared error.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from distdiff.config import Config
from distdiff.data.batch import Batch, RowSource
from distdiff.diffusion.breakpoints import breakpoints, median_step
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.control import run_control
from distdiff.diffusion.grid import Grid
from distdiff.diffusion.pilot_result import PilotResult
from distdiff.diffusion.uncertainty import mean_over_windows


class Sampling(Protocol):
    """A network's reverse process, as `model.member.Member` offers it."""

    @property
    def config(self) -> Config: ...
    @property
    def grid(self) -> Grid: ...
    def chunks(self, windows: Any, rows: Tensor, samples: int) -> Iterator[Batch]: ...
    def condition(self, batch: Batch) -> Condition: ...
    def trajectory(
        self, batch: Batch, samples: int, steps: Sequence[int], condition: Condition
    ) -> Iterator[tuple[int, Tensor]]: ...


class Team(Protocol):
    """The processes that share a pilot, as `runtime.ranks.Ranks` offers them."""

    def shard(self, items: Tensor) -> Tensor: ...
    def sum(self, tensor: Tensor) -> Tensor: ...
    def gather(self, work: Callable[[], list[Tensor]]) -> list[Tensor]: ...

    def from_main(self, work: Callable[[], int]) -> int: ...


def run_pilot(
    process: Sampling,
    windows: RowSource,
    rows: Tensor,
    samples: int,
    team: Team,
    *,
    oracle: bool,
    show: Callable[[int, int], None] = lambda *_: None,
) -> PilotResult:
    """Algorithm 1, on [N windows, series] rows with S = `samples` trajectories each."""
    grid, mine, settings = process.grid.steps, team.shard(rows), process.config.evaluation
    samples += samples % 2 if settings.paired else 0

    # Run every trajectory through all M steps, and keep the clean estimate at each.
    pieces, spectra = [], torch.zeros(len(grid), windows.horizon, dtype=torch.float64)
    for batch in process.chunks(windows, mine.flatten(), samples):
        condition = process.condition(batch)
        steps = process.trajectory(batch, samples, grid, condition)
        each = (_terms(y, batch.target, condition.scale, settings.paired) for _, y in steps)
        terms, powers = zip(*each, strict=True)
        pieces.append(torch.stack(terms, 1))
        spectra += torch.stack(powers).cpu()
        show(sum(map(len, pieces)), mine.numel() * windows.width)
    own = [torch.cat(pieces).unflatten(0, (len(mine), -1)).sum(1).cpu()] if pieces else []
    sums = torch.cat(team.gather(lambda: own)).double()

    # A window's score s_t is its mean estimate. An oracle looks at the squared error instead.
    estimate, of_samples, of_mean, noise, squared_scale, observed = sums.unbind(-1)
    series = rows.shape[1] * windows.width
    curves = of_samples / observed.clamp(min=1) if oracle else estimate / (series * windows.horizon)

    # Fit two line segments to each window's curve; t_δ is the median of their breakpoints.
    bends = breakpoints(grid, curves)
    t_delta = team.from_main(lambda: median_step(bends))

    # That ends Algorithm 1. The rest asks how much of the error's rise is sampling noise.
    at = grid.index(process.grid.down_to(settings.stop or t_delta)[-1])
    corrected, count = of_mean - noise, observed[:, 0].sum().clamp(min=1)
    rises = (corrected - corrected[:, at, None]).numpy()
    scale = squared_scale[:, 0].sum().clamp(min=1e-12)
    spectrum = team.sum(spectra)[at] * windows.horizon / scale
    control_t_delta, variances = run_control(process.grid, spectrum.float())
    # Opposite noise cancels exactly in a linear process.
    control_noise = variances * (scale / count / samples) * (not settings.paired)
    return PilotResult(
        t_delta=t_delta,
        stop=grid[at],
        grid=grid,
        samples=samples,
        series=series,
        breakpoints=bends.numpy(),
        curves=curves.numpy(),
        errors=(of_mean.sum(0) / count).numpy(),
        sample_errors=(of_samples.sum(0) / count).numpy(),
        corrected=(corrected.sum(0) / count).numpy(),
        rise=mean_over_windows(rises, observed[:, 0].numpy(), windows.spans),
        control_t_delta=control_t_delta,
        control_errors=(corrected[:, at].sum() / count + control_noise).numpy(),
    )


def _terms(estimate: Tensor, target: Tensor, scale: Tensor, paired: bool) -> tuple[Tensor, Tensor]:
    """Give [rows, 6] sums over the leads, and the [horizon] summed power of the mean's error."""
    observed, mean = ~target.isnan(), estimate.mean(1)
    error = (mean - target).where(observed, 0)
    independent = estimate.unflatten(1, (1 + paired, -1)).mean(1)  # the samples, or pairs' means
    count = independent.shape[1]
    noise = (independent - mean[:, None]).square().mean(1) / (count - 1)
    of_samples = (estimate - target[:, None]).square().mean(1)
    terms = [of_samples, error.square(), noise, scale.square().expand_as(mean), observed]
    sums = torch.stack([mean, *(term.float().where(observed, 0) for term in terms)], 2).sum(1)
    return sums, torch.fft.fft(error, norm="ortho").abs().square().sum(0)
