"""A network at work without gradients: its one-call forecast, and its reverse process.

All results are in standardised units.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import torch
from torch import Tensor

from distdiff.config import Config
from distdiff.data.batch import Batch, History, RowSource
from distdiff.diffusion.breakpoints import breakpoints
from distdiff.diffusion.reverse import reverse_process
from distdiff.diffusion.schedules import Schedule
from distdiff.models.denoiser import Condition, Denoiser
from distdiff.models.quantiles import LEVELS, Marginals
from distdiff.runtime.hardware import autocast, choose_dtype, working_bytes
from distdiff.runtime.keyed import derive, normal


@dataclass(frozen=True)
class Inference:
    network: Denoiser
    config: Config
    """It may differ from the network's own in its sampling and runtime settings."""

    @property
    def schedule(self) -> Schedule:
        return Schedule.of(self.config.diffusion)

    @property
    def centre_draws(self) -> int:
        """Noise draws that the one-call forecast averages; preconditioning needs none."""
        return 1 if self.config.model.precondition else 4

    def chunks(
        self, windows: RowSource, rows: Tensor, samples: int, values: int = 0, copies: int = 1
    ) -> Iterator[Batch]:
        """Batches that fit the memory, with `samples` through the network and `values` more
        numbers kept per row and lead, when each row is held in `copies`."""
        network, floats = self.network, self.network.floats_per_row(samples)
        if network.covariates is not None:
            floats += network.covariates.floats_per_step * (self.config.context + windows.horizon)
        # Around the network lie a dozen copies of each sample, and four of each value or quantile.
        floats += windows.horizon * (12 * samples + 4 * (values + len(LEVELS)))
        memory = working_bytes(self.config.runtime.memory_mb, network.device)
        size = max(1, memory // (torch.float32.itemsize * floats * copies))
        for start in range(0, len(rows), size):
            yield windows.gather(rows[start : start + size])

    def _precision(self) -> AbstractContextManager[object]:
        device = self.network.device
        return autocast(device, choose_dtype(self.config.runtime.precision, device))

    def _history(self, batch: Batch) -> History:
        """In an ensemble, each network has its own context and seasons."""
        self.network.eval()
        history, seasons = batch.history.last(self.config.context), self.config.data.seasons
        return history if seasons is None else history._replace(seasons=seasons, periods=None)

    def _condition(self, batch: Batch) -> Condition:
        with self._precision():
            return self.network.condition(self._history(batch))

    def _noise(self, batch: Batch, samples: int, t: int) -> Tensor:
        stream = derive(self.config.evaluation.seed, "sample", t)
        return normal(batch.key, stream, samples, batch.history.horizon)

    def _step(self, t: int, copies: int = 1) -> tuple[Tensor, Tensor]:
        device, signal = self.network.device, self.schedule.alpha_bar[t] ** 0.5
        return torch.full((copies,), t, device=device), torch.full((copies,), signal, device=device)

    def _denoise(self, noisy: Tensor, t: int, condition: Condition, copies: int = 1) -> Tensor:
        with self._precision():
            return self.network.estimate(noisy, *self._step(t, copies), condition)[0]

    @torch.no_grad()
    def marginals(self, batch: Batch) -> Marginals:
        """The uncalibrated forecast, from one call at pure noise."""
        t, guard = self.schedule.start, self.config.data.guard
        if self.centre_draws == 1:
            noise = batch.context.new_zeros(len(batch.key), 1, batch.history.horizon)
        else:
            half = self._noise(batch, self.centre_draws // 2, t)
            noise = torch.cat([half, -half], dim=1)
        with self._precision():
            return self.network.marginals(self._history(batch), noise, *self._step(t), guard=guard)

    @torch.no_grad()
    def trajectory(
        self, batch: Batch, samples: int, steps: Sequence[int]
    ) -> Iterator[tuple[int, Tensor]]:
        """(t, [rows, samples, horizon] clean estimate) at each step."""
        condition = self._condition(batch)
        for t, estimate in reverse_process(
            lambda noisy, t: self._denoise(noisy, t, condition),
            lambda t: self._noise(batch, samples, t),
            self.schedule,
            steps,
        ):
            yield t, condition.restore(estimate)

    def paths(self, batch: Batch, samples: int, *, stop: int) -> Tensor:
        """The clean estimate at `stop`: t_δ for the paper's early stopping, or `FULL`."""
        return deque(self.trajectory(batch, samples, self.schedule.steps(stop)), maxlen=1)[0][1]

    def per_instance(self, batch: Batch, samples: int) -> Tensor:
        """Each row's clean estimate at the breakpoint of its own score curve."""
        grid = self.schedule.grid
        estimates = torch.stack([e for _, e in self.trajectory(batch, samples, grid)], dim=1)
        stops = breakpoints(grid, estimates.mean(dim=(2, 3)))
        return estimates[(stops[:, None] == torch.tensor(grid)).to(estimates.device)]

    @torch.no_grad()
    def literal(self, batch: Batch, samples: int, *, stop: int) -> Tensor:
        """The reference for `paths`: the paper's loop, with each sample a row of its own and
        every step from T."""
        condition = self._condition(batch.map(lambda part: part.repeat_interleave(samples, 0)))
        process = reverse_process(
            lambda noisy, t: self._denoise(noisy, t, condition, len(noisy)),
            lambda t: self._noise(batch, samples, t).flatten(0, 1)[:, None],
            self.schedule,
            self.schedule.steps(stop, skip=False),
        )
        return condition.restore(deque(process, maxlen=1)[0][1]).view(len(batch.key), samples, -1)
