"""How long a run is, and how much pilot and validation it can afford."""

import math
from dataclasses import dataclass
from typing import Self

import torch

from distdiff.config import resolved
from distdiff.data.windows import Windows
from distdiff.errors import option
from distdiff.evaluation.drift import LEAST_SAMPLES, Pilot
from distdiff.evaluation.validation import affordable_rows
from distdiff.methods.base import Method
from distdiff.methods.cost import flops_of, training_flops
from distdiff.methods.recipe import LEAST_EPOCH_STEPS, USUAL_PASSES
from distdiff.model.member import Member
from distdiff.settings import Settings
from distdiff.training.loop import Length, stage_lengths

_HEADROOM = 0.75  # for the work around the network, which the count of operations leaves out
_LEAST_ROWS = 64
_FEW_WINDOWS, _LEAST_BATCH_WINDOWS = 16, 8
_FLOPS_BESIDE_MEMBERS = 3.3e9  # a row's cost times the steps, so that all networks take minutes


def batch_rows(method: Method) -> int:
    """`training.batch_size`, in whole windows for a method that needs them."""
    training = method.config.training
    if not method.mixes_series:
        return training.rows
    usual = max(training.rows // method.rows_per_window, _LEAST_BATCH_WINDOWS)
    return (training.batch_windows or usual) * method.rows_per_window


def for_validation(member: Member) -> Settings:
    """Many rows with few samples tell epochs apart better than few rows with many."""
    return {"model.samples": min(member.draws, LEAST_SAMPLES)} if member.sampled else {}


def _usual_length(method: Method, one_pass: int, least: int, context: int) -> tuple[int, int]:
    """The recipe's steps per epoch and its epochs, or fewer where further members train too."""
    steps, epochs = method.recipe.usual_length(one_pass, least, context)
    if not method.config.model.members:
        return steps, epochs
    most = max(int(_FLOPS_BESIDE_MEMBERS / flops_of(method).of(1)), USUAL_PASSES * least)
    epochs = min(epochs, max(math.ceil(most / steps), USUAL_PASSES))
    return min(steps, most // epochs), epochs


@dataclass(frozen=True)
class Plan:
    """Derived from counts and never from clocks, so that it is the same on a slow machine."""

    batch_rows: int
    lengths: tuple[Length, ...]
    """The length of each of the method's stages."""
    passes: float
    """Over the training rows, unless patience ends the run first."""
    pilot: Pilot
    """The size of the pilot after each epoch."""
    final_pilot: Pilot | None
    """That of the pilot on the kept weights, where a run on GPUs ends with the whole one."""
    validation_rows: int

    @classmethod
    def of(cls, member: Member, train: Windows, device: torch.device | None = None) -> Self:
        """Plan a run for that device, or for the one that the method is on."""
        config, method = member.config, member.method
        training, batch, least = config.training, batch_rows(method), LEAST_EPOCH_STEPS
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
        epoch_cost = lengths[-1].epoch_steps * batch * training_flops(method) * shortened
        half = epoch_cost * training.monitoring_share * _HEADROOM / 2
        asked = Pilot(config.pilot.windows, len(train.counts), config.pilot.samples)
        # Where training takes whole windows, the pilot gives up windows before series.
        bounded = config.pilot.bounded
        kept = _FEW_WINDOWS if training.batch_windows else asked.windows
        pilot = asked if bounded is False else asked.within(half, member, train.width, kept)
        concludes = bounded is None and pilot != asked and (device or method.device).type == "cuda"

        each = Member(method, resolved(config, for_validation(member))).flops_per_row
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
        """The steps of an epoch in the first stage."""
        return self.lengths[0].epoch_steps

    @property
    def total_steps(self) -> int:
        return sum(length.steps for length in self.lengths)
