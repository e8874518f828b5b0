"""The consumers of the reverse process. All results are in standardised units."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from distdiff.config import Config
from distdiff.data.batch import Batch, RowSource
from distdiff.diffusion.breakpoints import breakpoints
from distdiff.diffusion.reverse import reverse_process
from distdiff.diffusion.schedules import Schedule
from distdiff.model.denoiser import Condition, Denoiser
from distdiff.model.prior import floor_of
from distdiff.model.quantiles import MEDIAN, NORMAL_SCORES
from distdiff.runtime.hardware import autocast, choose_dtype, working_bytes
from distdiff.runtime.keyed import derive, normal


@dataclass(frozen=True)
class Sampling:
    network: Denoiser
    schedule: Schedule
    seed: int
    dtype: torch.dtype
    memory: int
    """Bytes that one chunk of rows may work in."""

    @classmethod
    def of(cls, network: Denoiser, config: Config) -> Self:
        device, runtime = network.device, config.runtime
        return cls(
            network,
            Schedule.of(config.diffusion),
            config.evaluation.seed,
            choose_dtype(runtime.precision, device),
            working_bytes(runtime.memory_mb, device),
        )

    @property
    def centre_draws(self) -> int:
        """Noise draws that the one-call forecast averages; preconditioning needs none."""
        return 1 if self.network.config.precondition else 4

    def chunks(
        self, windows: RowSource, rows: Tensor, samples: int, values: int = 0, copies: int = 1
    ) -> Iterator[Batch]:
        """Batches that fit the memory, with `samples` through the network and `values` more
        numbers kept per row and lead, when each row is held in `copies`."""
        floats = self.network.floats_per_row(samples)
        if self.network.covariates is not None:
            steps, width = (
                self.network.context + windows.horizon,
                len(self.network.covariates.active),
            )
            floats += steps * (3 * width + 120)
        floats += windows.horizon * (12 * samples + 4 * (values + len(NORMAL_SCORES)))
        size = max(1, self.memory // (4 * floats * copies))
        for start in range(0, len(rows), size):
            yield windows.gather(rows[start : start + size])

    def _condition(self, batch: Batch) -> Condition:
        self.network.eval()
        with autocast(batch.context.device, self.dtype):
            return self.network.condition(batch.history)

    def _noise(self, batch: Batch, samples: int, t: int) -> Tensor:
        return normal(batch.key, derive(self.seed, "sample", t), samples, batch.history.horizon)

    def _denoise(
        self, noisy: Tensor, t: int, condition: Condition, copies: int = 1
    ) -> tuple[Tensor, Tensor]:
        step = torch.full((copies,), t, device=noisy.device)
        signal = torch.full((copies,), self.schedule.alpha_bar[t] ** 0.5, device=noisy.device)
        with autocast(noisy.device, self.dtype):
            return self.network(noisy, step, signal, condition)

    @torch.no_grad()
    def trajectory(
        self, batch: Batch, samples: int, steps: Sequence[int]
    ) -> Iterator[tuple[int, Tensor]]:
        """(t, [rows, samples, horizon] clean estimate) at each step."""
        condition = self._condition(batch)
        for t, estimate in reverse_process(
            lambda noisy, t: self._denoise(noisy, t, condition)[0],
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
            lambda noisy, t: self._denoise(noisy, t, condition, len(noisy))[0],
            lambda t: self._noise(batch, samples, t).flatten(0, 1)[:, None],
            self.schedule,
            self.schedule.steps(stop, skip=False),
        )
        return condition.restore(deque(process, maxlen=1)[0][1]).view(len(batch.key), samples, -1)

    @torch.no_grad()
    def one_call(self, batch: Batch, *, quantiles: bool = True) -> tuple[Tensor, Tensor | None]:
        """The [rows, horizon] centre and [rows, horizon, levels] offsets from it, uncalibrated.

        Between pure noise and t_δ the estimate barely moves, so one call at pure noise gives the
        early-stopped mean without its sampling error.
        """
        condition, t = self._condition(batch), self.schedule.start
        if condition.quantiles is not None:  # the prior's estimate at pure noise is its median
            knots = condition.quantiles.maximum(floor_of(batch.history)[..., None])
            return knots[..., MEDIAN], knots - knots[..., MEDIAN, None]
        if self.centre_draws == 1:
            noisy = torch.zeros_like(condition.location[:, None])
        else:
            half = self._noise(batch, self.centre_draws // 2, t)
            noisy = torch.cat([half, -half], dim=1)
        estimate, features = self._denoise(noisy, t, condition)
        centre = condition.restore(estimate).mean(1)
        if not quantiles:
            return centre, None
        if (offsets := self.network.offsets(features.float())) is None:
            offsets = centre.new_tensor(NORMAL_SCORES).expand(*centre.shape, -1)
        return centre, offsets * condition.scale[..., None]
