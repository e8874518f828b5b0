"""The timesteps that sampling visits."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import torch
from torch import Tensor

from distdiff.config.schema import DiffusionConfig
from distdiff.diffusion.processes import PROCESSES, Process
from distdiff.diffusion.samplers import Level
from distdiff.diffusion.schedules import SCHEDULES
from distdiff.errors import DistdiffError

FULL = 1  # the `stop` of a reverse process that runs to its end
_LOG_SNR_RANGE = (-4.0, 4.0)  # of α / σ; outside it, the signal or the noise is under 2%


def _even_in_snr(log_snr: Tensor, count: int) -> list[int]:
    """Descending timesteps, from log(α / σ) at t = 1, 2, ..."""
    first, last = (float(log_snr[end].clamp(*_LOG_SNR_RANGE)) for end in (-1, 0))
    wanted = torch.linspace(first, last, count, dtype=torch.float64)
    nearest = ((log_snr - wanted[:, None]).abs().argmin(1) + 1).tolist()
    # Where neighbouring timesteps lie further apart than the grid's, each is taken only once.
    steps: list[int] = []
    for index, t in enumerate(nearest):
        steps.append(max(min(t, steps[-1] - 1) if steps else t, count - index))
    return steps


@dataclass(frozen=True)
class Grid:
    config: DiffusionConfig
    levels: tuple[Level[float], ...]
    """The levels of t = 0..T."""
    highest: int
    """The highest timestep at which the prediction can be inverted."""
    steps: tuple[int, ...]
    """The M sampling steps, from the highest down."""

    @classmethod
    def of(cls, config: DiffusionConfig) -> Self:
        parts: Any = PROCESSES[config.process], SCHEDULES[config.schedule]
        return cls._cached(config, *parts)

    @classmethod
    @lru_cache(maxsize=64)
    def _cached(cls, config: DiffusionConfig, process: type[Process], _schedule: Any) -> Self:
        """The parts belong to the key, since a notebook may register a name again."""
        alpha, sigma = (table.double() for table in process.levels(config))
        if not (alpha.shape == sigma.shape == (config.steps + 1,) and (sigma[1:] > 0).all()):
            raise DistdiffError(
                f"{process.__name__}.levels must return α and σ for t = 0..{config.steps}, with σ "
                "above 0 from t = 1 on."
            )
        highest = process.highest(config)
        count = min(config.sampling_steps, highest)
        if config.spacing == "snr":
            steps = _even_in_snr((alpha / sigma)[1 : highest + 1].log(), count)
        else:
            steps = [highest * k // count for k in range(count, 0, -1)]
        levels = map(Level, range(config.steps + 1), alpha.tolist(), sigma.tolist())
        return cls(config, tuple(levels), highest, tuple(steps))

    @property
    def start(self) -> int:
        """The last grid step that sees pure noise, or the first if even that one has signal."""
        pure = (t for t in self.steps if self.levels[t].alpha <= self.config.signal_floor)
        return min(pure, default=self.steps[0])

    def down_to(self, stop: int, *, skip: bool = True) -> tuple[int, ...]:
        """The steps down to `stop`, without those before `start` if they are skipped."""
        reached = [t for t in self.steps if t >= stop] or [self.steps[0]]
        return tuple(t for t in reached if not skip or t <= max(self.start, reached[-1]))
