"""How long a run is, and how much pilot and validation it can afford."""

import math
from dataclasses import dataclass
from typing import Self

from distdiff.config.schema import PilotConfig
from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.diffusion.drift import run_pilot
from distdiff.diffusion.pilot_result import PilotResult
from distdiff.errors import option
from distdiff.models.cost import cost_of
from distdiff.models.denoiser import LEAST_EPOCH_STEPS
from distdiff.models.inference import Inference
from distdiff.runtime.ranks import Ranks

_STEP_COST = 3  # a forward and a backward pass, in forward passes
_HEADROOM = 0.75  # for the work around the network, which the count of operations leaves out
_LEAST_SAMPLES, _LEAST_WINDOWS, _LEAST_ROWS = 8, 3, 64
_FEW_WINDOWS = 16


def _clip(value: float, low: int, high: int) -> int:
    return min(max(int(value), low), high)


@dataclass(frozen=True)
class Plan:
    """Derived from counts and never from clocks, so that it is the same on a slow machine."""

    batch_rows: int
    epoch_steps: int
    total_steps: int
    passes: float
    """Over the training rows, unless patience ends the run first."""
    pilot_windows: int
    pilot_series: int
    pilot_samples: int
    validation_rows: int

    @classmethod
    def of(cls, inference: Inference, train: Windows) -> Self:
        config = inference.config
        training, pilot, cost = config.training, config.pilot, cost_of(inference.network)
        batch, one_pass, least = training.rows, len(train) / training.rows, LEAST_EPOCH_STEPS
        if training.batch_windows:
            whole = min(training.batch_windows, train.windows)
            batch, one_pass, least = whole * int((train.counts > 0).sum()), train.windows / whole, 1
        usual_steps, usual_epochs = inference.network.usual_length(
            math.ceil(one_pass), least, train.context
        )
        epoch_steps = training.steps_per_epoch or usual_steps
        epochs = training.epochs or usual_epochs
        total_steps = min(epochs * epoch_steps, training.max_steps or 2**62)
        # Equal epochs, so that a stub at the end does not pay for a whole pilot.
        epoch_steps = math.ceil(total_steps / math.ceil(total_steps / epoch_steps))

        epoch_cost = epoch_steps * batch * _STEP_COST * cost.of(1)
        half = epoch_cost * training.monitoring_share * _HEADROOM / 2
        windows, series, samples = pilot.windows, len(train.counts), pilot.samples
        on_cpu = inference.network.device.type == "cpu"
        if pilot.bounded or (pilot.bounded is None and on_cpu):
            per_step = half / config.diffusion.sampling_steps
            affordable = (per_step / (windows * series) - cost.per_row) / cost.per_sample
            samples = _clip(affordable, _LEAST_SAMPLES, samples)
            rows = per_step / cost.of(samples)
            # Where training takes whole windows, the pilot gives up windows before series.
            kept = min(windows, _FEW_WINDOWS) if training.batch_windows else windows
            series = _clip(rows / kept, 1, series)
            windows = _clip(rows / series, _LEAST_WINDOWS, windows)

        calibrating = 4 if training.objective == "crps" else 1
        rows = max(int(half / cost.of(inference.centre_draws) / calibrating), _LEAST_ROWS)
        length = epoch_steps, total_steps, total_steps * batch / len(train)
        return cls(batch, *length, windows, series, samples, training.validation_rows or rows)

    def pilot(self, inference: Inference, dataset: Dataset, ranks: Ranks) -> PilotResult:
        """Algorithm 1, on the windows that the plan affords."""
        score = inference.config.pilot.score
        windows = dataset.train if score == "train_error" else dataset.validation
        rows = windows.across(self.pilot_windows, self.pilot_series)
        return run_pilot(
            inference, windows, rows, self.pilot_samples, ranks, oracle=score != "mean"
        )

    @property
    def spelt_passes(self) -> str:
        return f"{self.passes:,.0f} passes" if self.passes >= 10 else f"{self.passes:.2g} passes"

    def describe(self, preset: str) -> str:
        steps = f"{self.total_steps:,} steps of {self.batch_rows:,} rows"
        text = f"at most {steps}, or {self.spelt_passes}"
        if self.passes >= 1 or preset == "large":
            return text
        return f"{text}, which leaves rows unseen; on GPUs, use {option('preset', 'large')}"

    def describe_cut(self, pilot: PilotConfig, series: int) -> str | None:
        """What the pilot lacks of the one that was asked for."""
        sizes = {
            "windows": (self.pilot_windows, pilot.windows),
            "series": (self.pilot_series, series),
            "trajectories": (self.pilot_samples, pilot.samples),
        }
        cut = [f"{has:,} of {of:,} {name}" for name, (has, of) in sizes.items() if has < of]
        return f"the pilot is cut to {' and '.join(cut)}" if cut else None

    @property
    def epochs(self) -> int:
        return math.ceil(self.total_steps / self.epoch_steps)
