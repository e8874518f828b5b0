"""A method as training left it, at work without gradients.

It forecasts each lead, and runs the reverse process. All results are in standardised units.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from distdiff.config import Config
from distdiff.config.loading import resolved
from distdiff.data.batch import Batch, RowSource
from distdiff.data.windows import Windows
from distdiff.diffusion.breakpoints import breakpoints
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.grid import FULL, Grid
from distdiff.diffusion.reverse import for_all_rows, reverse_process
from distdiff.diffusion.samplers import Level
from distdiff.errors import DistdiffError, NotFiniteError
from distdiff.methods.base import Method, normal_around
from distdiff.methods.cost import flops_of, has_quantiles, sampling_bytes
from distdiff.networks.compiling import compiled_blocks
from distdiff.networks.quantiles import LEVELS, Marginals, sample_quantiles
from distdiff.runtime.hardware import (
    autocast,
    choose_dtype,
    choose_precision,
    device_bytes,
    spelt_bytes,
    tensor_float,
    working_bytes,
)
from distdiff.runtime.keyed import derive, normal
from distdiff.settings import Settings

_LEAST_SPREAD = 1e-3  # of the condition's scale, so that calibration can widen identical samples
_FLOPS_PER_DRAW = 500  # what drawing and stepping a value costs, in the time of a matrix product


def _joined(sizes: list[torch.Size], *parts: Any) -> Any:
    """One part of a network's output, from its calls on slices of these [rows, samples]."""
    sliced = [one.shape[:2] for one in parts if isinstance(one, Tensor)] == sizes
    return torch.cat(parts, 1) if sliced else parts[0]


@dataclass(frozen=True, eq=False)
class Member:
    """One network of a model."""

    method: Method
    config: Config
    """It may differ from the method's own in its sampling and runtime settings."""
    t_delta: int = 0
    steps: int = 0
    """The optimiser steps that it has taken on this data. An update takes a share of that."""
    settings: Settings = field(default_factory=dict)
    """Where its config differs from that of the model that it belongs to."""
    evidence: float = 0.0
    """What its record on other data is worth, as a number of validation outcomes. Validation moves
    its weight and its intervals only as far as its own outcomes outnumber these."""

    def under(self, config: Config) -> Self:
        """Give it the config of its model, which its own settings override."""
        return replace(self, config=resolved(config, self.settings))

    @property
    def grid(self) -> Grid:
        return Grid.of(self.config.diffusion)

    @property
    def sampled(self) -> bool:
        """Whether `forecast` reads its quantiles from samples."""
        if self.config.model.quantiles != "auto":
            return self.config.model.quantiles == "samples"
        head = self.method.has_quantile_head()
        return not (has_quantiles(self.method) if head is None else head)

    @property
    def draws(self) -> int:
        """The samples of each row in `forecast`. One preconditioned call needs no noise."""
        model = self.config.model
        return model.samples if self.sampled else 1 if model.precondition else 4

    @property
    def calls(self) -> int:
        """How often `forecast` runs the network."""
        return len(self.grid.down_to(FULL)) if self.sampled else 1

    @property
    def flops_per_row(self) -> int:
        """What `forecast` costs."""
        drawing = self.sampled * self.draws * self.config.data.horizon * _FLOPS_PER_DRAW
        return self.calls * (flops_of(self.method).of(self.draws) + drawing)

    def planned(self, flops: float) -> AbstractContextManager[None]:
        """Announce this rank's work within, so that blocks are compiled if that pays."""
        return compiled_blocks(self.config.runtime, self.method.device, flops)

    @property
    def _memory(self) -> int:
        return working_bytes(self.config.runtime.memory_mb, self.method.device)

    def _samples_per_call(self, rows: int, samples: int) -> int:
        """Count the samples of so many rows that the network can take within the working memory."""
        one, two = (sampling_bytes(self.method, count) for count in (1, 2))
        return min(samples, 1 + max(int((self._memory / rows - one) / max(two - one, 1)), 0))

    def bytes_per_index(self, windows: RowSource, samples: int, kept: int = 0) -> int:
        """Estimate the memory for so many samples, and `kept` more numbers per row and lead."""
        method = self.method
        at_once = self._samples_per_call(windows.width, samples)
        # Around the network lie a dozen copies of each sample, and four of each value or quantile.
        floats = windows.horizon * (12 * samples + 4 * (kept + len(LEVELS)))
        if method.covariates is not None:
            floats += method.covariates.floats_per_step * (self.config.context + windows.horizon)
        return (sampling_bytes(method, at_once) + torch.float32.itemsize * floats) * windows.width

    def chunk_size(self, windows: RowSource, samples: int, kept: int = 0, copies: int = 1) -> int:
        """Count the indices that fit the working memory, when each row is held in `copies`."""
        each = copies * self.bytes_per_index(windows, samples, kept)
        if each > self._memory and each > device_bytes(self.method.device):
            raise DistdiffError(
                f"One forecast of {max(samples, kept, copies):,} samples and {windows.horizon:,} "
                f"steps would run out of memory: it needs about {spelt_bytes(each)}. Ask for fewer "
                "samples or steps."
            )
        return max(1, self._memory // each)

    def chunks(self, windows: Windows, rows: Tensor, samples: int) -> Iterator[Batch]:
        """Gather the rows in batches that leave room for so many samples of each."""
        chunks = rows.split(self.chunk_size(windows, samples)) if len(rows) else ()
        return map(windows.gather, chunks)

    @property
    def precision(self) -> str:
        chosen = choose_precision(self.config.runtime.precision, self.method.device)
        return "float32" if chosen == "tf32" and not self.method.recipe.bears_tf32 else chosen

    @contextmanager
    def _precision(self) -> Iterator[None]:
        device, precision = self.method.device, self.precision
        with autocast(device, choose_dtype(precision, device)), tensor_float(precision == "tf32"):
            yield

    @torch.no_grad()
    def condition(self, batch: Batch) -> Condition:
        """Compute the condition. In an ensemble, each network has its own context and seasons."""
        if self.method.training:
            self.method.eval()
        history, seasons = batch.history.last(self.config.context), self.config.data.seasons
        history = history if seasons is None else history._replace(seasons=seasons)
        with self._precision():
            condition = self.method.conditioned(history)
        if condition.quantiles is None or not self.config.data.guard:
            return condition
        # Calibration must see which quantiles rest on a floor, as no widening can mend those.
        return condition._replace(quantiles=condition.quantiles.maximum(history.floor[..., None]))

    def _noise(self, batch: Batch, samples: int, t: int, *, paired: bool = False) -> Tensor:
        stream = derive(self.config.evaluation.seed, "sample", t)
        noise = normal(batch.key, stream, -(-samples // (1 + paired)), batch.history.horizon)
        return torch.cat([noise, -noise], dim=1)[:, :samples] if paired else noise

    def _require_finite(self, batch: Batch, *results: Tensor) -> None:
        """A row whose context is all one gap has no forecast, and counts nowhere."""
        sums = torch.stack([result.flatten(1).sum(1) for result in results]).sum(0)
        if sums.is_meta or sums.isfinite().all():
            return
        if (~sums.isfinite() & ~batch.context.isnan().all(1)).any():
            raise NotFiniteError(
                f"The network {self.config.model.network!r} gave a forecast that is not finite. "
                "Look in it for a logarithm, root or division that this data takes out of range, "
                "or set runtime.precision=float32."
            )

    def _estimates(
        self, batch: Batch, condition: Condition, samples: int, steps: Sequence[int], paired: bool
    ) -> Iterator[tuple[int, Tensor]]:
        at_once = self._samples_per_call(len(batch.key), samples)

        def network(noisy: Tensor, level: Level[Tensor]) -> Any:
            slices = [part.contiguous() for part in noisy.split(at_once, 1)]
            with self._precision():
                outputs = [self.method.denoise(part, level, condition) for part in slices]
            joined = partial(_joined, [part.shape[:2] for part in slices])
            return tree_map(joined, *outputs) if len(outputs) > 1 else outputs[0]

        def noise(t: int) -> Tensor:
            return self._noise(batch, samples, t, paired=paired)

        process = self.method.process
        for t, estimate in reverse_process(network, process, condition, noise, self.grid, steps):
            yield t, condition.restore(estimate)

    def _from_samples(self, batch: Batch, condition: Condition) -> Marginals:
        """Pairs of opposite noise take most of the sampling error out of the mean."""
        estimates = self._estimates(batch, condition, self.draws, self.grid.down_to(FULL), True)
        samples = deque(estimates, maxlen=1)[0][1]
        centre, least = normal_around(samples.mean(1), condition)
        assert least is not None
        offsets = sample_quantiles((samples - centre[:, None]).mT.sort().values, LEVELS)
        return Marginals(centre, offsets + _LEAST_SPREAD * least)

    def _from_one_call(self, batch: Batch, condition: Condition) -> Marginals:
        grid = self.grid
        if self.draws == 1:
            noise = batch.context.new_zeros(len(batch.key), 1, batch.history.horizon)
        else:
            noise = self._noise(batch, self.draws, grid.start, paired=True)
        level = for_all_rows(grid.levels[grid.start], noise)
        with self._precision():
            return self.method.marginals(condition, noise, level)

    @torch.no_grad()
    def forecast(self, batch: Batch) -> Marginals:
        """The uncalibrated forecast. Before the denoiser is trained, it is the point forecast."""
        condition = self.condition(batch)
        if not self.method.stage.denoises:
            point = condition.location.float().expand(-1, batch.history.horizon)
            forecast = normal_around(point, condition)
        elif self.sampled:
            forecast = self._from_samples(batch, condition)
        else:
            forecast = self._from_one_call(batch, condition)
        self._require_finite(batch, *(part for part in forecast if part is not None))
        return forecast

    @torch.no_grad()
    def trajectory(
        self, batch: Batch, samples: int, steps: Sequence[int], condition: Condition | None = None
    ) -> Iterator[tuple[int, Tensor]]:
        """(t, [rows, samples, horizon] clean estimate) at each step."""
        condition, paired = condition or self.condition(batch), self.config.evaluation.paired
        yield from self._estimates(batch, condition, samples, steps, paired)

    def paths(self, batch: Batch, samples: int, *, stop: int) -> Tensor:
        """The clean estimate at `stop`: t_δ for the paper's early stopping, or `FULL`."""
        paths = deque(self.trajectory(batch, samples, self.grid.down_to(stop)), maxlen=1)[0][1]
        self._require_finite(batch, paths)
        return paths

    def per_instance(self, batch: Batch, samples: int) -> Tensor:
        """Each row's clean estimate at the breakpoint of its own score curve."""
        steps = self.grid.steps
        estimates = torch.stack([e for _, e in self.trajectory(batch, samples, steps)], dim=1)
        self._require_finite(batch, estimates)
        stops = breakpoints(steps, estimates.mean(dim=(2, 3)))
        return estimates[(stops[:, None] == torch.tensor(steps)).to(estimates.device)]
