"""How long a run is, and how much pilot and validation it can afford."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch

from distdiff.config import resolved
from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.diffusion.drift import run_pilot
from distdiff.diffusion.pilot_result import PilotResult
from distdiff.errors import option
from distdiff.evaluation.forecasts import affordable_rows
from distdiff.methods.base import Method
from distdiff.methods.cost import cost_of
from distdiff.methods.inference import Inference
from distdiff.methods.recipe import LEAST_EPOCH_STEPS, USUAL_PASSES
from distdiff.runtime.ranks import Ranks
from distdiff.settings import Settings
from distdiff.training.loop import Length, stage_lengths

_HEADROOM = 0.75  # for the work around the network, which the count of operations leaves out
_LEAST_SAMPLES, _LEAST_WINDOWS, _LEAST_ROWS = 8, 3, 64
_FEW_WINDOWS, _LEAST_BATCH_WINDOWS = 16, 8
_FLOPS_BESIDE_MEMBERS = 3.3e9  # a row's cost times the steps, so that all networks take minutes


def _clip(value: float, low: int, high: int) -> int:
    return min(max(int(value), low), high)


def batch_rows(method: Method) -> int:
    """`training.batch_size`, in whole windows for a method that needs them."""
    training = method.config.training
    if not method.mixes_series:
        return training.rows
    windows = training.batch_windows or max(
        training.rows // method.rows_per_window, _LEAST_BATCH_WINDOWS
    )
    return windows * method.rows_per_window


def for_validation(inference: Inference) -> Settings:
    """Many rows with few samples tell epochs apart better than few rows with many."""
    return {"model.samples": min(inference.draws, _LEAST_SAMPLES)} if inference.sampled else {}


def _usual_length(method: Method, one_pass: int, least: int, context: int) -> tuple[int, int]:
    """The recipe's steps per epoch and its epochs, or fewer where further members train too."""
    steps, epochs = method.recipe.usual_length(one_pass, least, context)
    if not method.config.model.members:
        return steps, epochs
    most = max(int(_FLOPS_BESIDE_MEMBERS / cost_of(method).of(1)), USUAL_PASSES * least)
    epochs = min(epochs, max(math.ceil(most / steps), USUAL_PASSES))
    return min(steps, most // epochs), epochs


class Pilot(NamedTuple):
    """The size of a pilot."""

    windows: int
    series: int
    samples: int

    def __str__(self) -> str:
        return f"{self.windows:,} x {self.series:,} x {self.samples:,}"

    def flops(self, inference: Inference) -> int:
        each = cost_of(inference.method).of(self.samples)
        return self.windows * self.series * len(inference.grid.steps) * each

    def within(self, flops: float, inference: Inference, width: int) -> "Pilot":
        """Cut to a budget. t_δ is a median over windows, so trajectories go first."""
        cost, per_step = cost_of(inference.method), flops / len(inference.grid.steps)
        affordable = (per_step / (self.windows * self.series) - cost.per_row) / cost.per_sample
        samples = _clip(affordable, _LEAST_SAMPLES, self.samples)
        rows, whole = per_step / cost.of(samples), inference.config.training.batch_windows
        # Where training takes whole windows, the pilot gives up windows before series.
        kept = min(self.windows, _FEW_WINDOWS) if whole else self.windows
        series = _clip(rows / kept, width, self.series)
        return Pilot(_clip(rows / series, _LEAST_WINDOWS, self.windows), series, samples)

    def run(self, inference: Inference, dataset: Dataset, ranks: Ranks) -> PilotResult:
        """Algorithm 1."""
        score = inference.config.pilot.score
        windows = dataset.train if score == "train_error" else dataset.validation
        rows = windows.across(self.windows, self.series)
        with inference.planned(self.flops(inference) / ranks.size):
            return run_pilot(inference, windows, rows, self.samples, ranks, oracle=score != "mean")


@dataclass(frozen=True)
class Plan:
    """Derived from counts and never from clocks, so that it is the same on a slow machine."""

    batch_rows: int
    lengths: tuple[Length, ...]
    """Of the method's stages."""
    passes: float
    """Over the training rows, unless patience ends the run first."""
    pilot: Pilot
    """After each epoch."""
    final_pilot: Pilot | None
    """On the kept weights, where a run on GPUs ends with the whole one."""
    validation_rows: int

    @classmethod
    def of(cls, inference: Inference, train: Windows, device: torch.device | None = None) -> Self:
        """For that device, or the one that the method is on."""
        config, method = inference.config, inference.method
        training, cost = config.training, cost_of(method)
        batch, least = batch_rows(method), LEAST_EPOCH_STEPS
        one_pass = train.rows / batch
        if training.batch_windows:
            whole = min(training.batch_windows, train.windows)
            batch, one_pass, least = whole * int((train.counts > 0).sum()), train.windows / whole, 1
        usual_steps, usual_epochs = _usual_length(method, math.ceil(one_pass), least, train.context)
        epoch_steps = training.steps_per_epoch or usual_steps
        steps = min((training.epochs or usual_epochs) * epoch_steps, training.max_steps or 2**62)
        lengths = stage_lengths(method.stages, steps, epoch_steps)

        # A network may train on a shorter context than it forecasts from, at a lower cost.
        shortened = method.recipe.training_context(train.context) / train.context
        epoch_cost = lengths[-1].epoch_steps * batch * cost.of_training * shortened
        half = epoch_cost * training.monitoring_share * _HEADROOM / 2
        asked = Pilot(config.pilot.windows, len(train.counts), config.pilot.samples)
        bounded = config.pilot.bounded
        pilot = asked if bounded is False else asked.within(half, inference, train.width)
        concludes = bounded is None and pilot != asked and (device or method.device).type == "cuda"

        each = Inference(method, resolved(config, for_validation(inference))).flops_per_row
        each *= 4 if training.objective == "crps" else 1  # it calibrates too
        rows = max(int(half / each), affordable_rows(_LEAST_ROWS, each, epoch_cost))
        passes, checked = steps * batch / train.rows, training.validation_rows or rows
        return cls(batch, lengths, passes, pilot, asked if concludes else None, checked)

    @property
    def spelt_passes(self) -> str:
        return f"{self.passes:,.0f} passes" if self.passes >= 10 else f"{self.passes:.2g} passes"

    def describe(self, preset: str) -> str:
        steps = f"{self.total_steps:,} steps of {self.batch_rows:,} rows"
        text = f"at most {steps}, or {self.spelt_passes}"
        if self.passes >= 1 or preset == "large":
            return text
        return f"{text}, which leaves rows unseen; on GPUs, use {option('preset', 'large')}"

    @property
    def epochs(self) -> int:
        return sum(length.epochs for length in self.lengths)

    @property
    def epoch_steps(self) -> int:
        """Of the first stage."""
        return self.lengths[0].epoch_steps

    @property
    def total_steps(self) -> int:
        return sum(length.steps for length in self.lengths)
