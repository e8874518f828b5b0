"""The one training loop: a method's stages, epoch by epoch, resumable between any two steps."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from distdiff.config import Config
from distdiff.data.batch import Batches
from distdiff.errors import DivergedError
from distdiff.evaluation.scoring import silently
from distdiff.methods.base import Method, Stage
from distdiff.methods.weights import Tensors, load_weights, weights_of
from distdiff.model.member import Member
from distdiff.runtime.ranks import Ranks
from distdiff.training.reports import LossTally
from distdiff.training.step import State, Stepper

Pause = Callable[[], None]  # is called where `state` is consistent, and may raise to stop
Show = Callable[[int, int], None]  # (steps done, of)


class Length(NamedTuple):
    """The steps and the epochs of one stage."""

    steps: int
    epochs: int

    @property
    def epoch_steps(self) -> int:
        """Equal epochs, so that a stub at the end does not pay for a whole pilot."""
        return math.ceil(self.steps / self.epochs)


def stage_lengths(stages: Sequence[Stage], steps: int, epoch_steps: int) -> tuple[Length, ...]:
    """The stages share the steps, and each gets at least one."""
    shares = list(accumulate((stage.share for stage in stages), initial=0.0))
    edges = [round(steps * share / shares[-1]) for share in shares]
    each = [max(end - start, 1) for start, end in pairwise(edges)]
    return tuple(Length(own, math.ceil(own / epoch_steps)) for own in each)


@dataclass
class RunState:
    """Steps and epochs are counted through all stages."""

    step: int = 0
    epoch: int = 0
    t_delta: int | None = None
    best_epoch: int = 0
    epoch_seconds: float = 0.0
    history: list[dict[str, float]] = field(default_factory=list)
    stage: int = 0
    steps_before_stage: int = 0
    epochs_before_stage: int = 0
    final_t_delta: int | None = None
    """The t_δ of the whole pilot on the kept weights, if the run ends with one."""
    shortcuts: list[dict[str, bool | str]] = field(default_factory=list)
    """`Stepper.shortcuts` of each stage."""

    @property
    def best(self) -> dict[str, float]:
        return self.history[self.best_epoch - 1]


class Loop:
    """Trains a method in place. Every rank builds one and makes the same calls in the same order.

    By itself it runs every step and keeps the last weights, as an update does. `Trainer` adds
    validation and the pilot.
    """

    def __init__(
        self,
        method: Method,
        config: Config,
        batches: Batches,
        rows: int,
        lengths: Sequence[Length],
        ranks: Ranks,
    ) -> None:
        self.method, self.config, self.batches, self.ranks = method, config, batches, ranks
        self.rows, self.lengths, self.progress = rows, lengths, RunState()
        self.tally = LossTally(config.diffusion.steps, ranks.device)
        self._enter_stage()

    def _enter_stage(self) -> None:
        method, start = self.method, self.progress.steps_before_stage
        method.stage = method.stages[self.progress.stage]
        self.stepper = Stepper(
            method, self.config, self.batches, self.length.steps, self.ranks, self.rows, start
        )

    @property
    def length(self) -> Length:
        return self.lengths[self.progress.stage]

    @property
    def stage_epoch(self) -> int:
        """How many epochs of the present stage are done."""
        return self.progress.epoch - self.progress.epochs_before_stage

    @property
    def last_epoch(self) -> int:
        """The last epoch of the present stage, counted from its start."""
        return self.length.epochs

    @property
    def finished(self) -> bool:
        return self.progress.stage == len(self.lengths) - 1 and self.stage_epoch >= self.last_epoch

    @property
    def shortcuts(self) -> dict[str, bool | str]:
        """A reason against a shortcut in any stage counts for the run."""
        stages = self.progress.shortcuts or [self.stepper.shortcuts]
        return {
            name: next((one[name] for one in stages if isinstance(one[name], str)), last)
            for name, last in stages[-1].items()
        }

    def kept_weights(self) -> Tensors:
        """What the present stage hands on."""
        return weights_of(self.method)

    def trained(self) -> Member:
        """The method with the weights that are kept."""
        return Member(
            self.method, self.method.config, self.progress.t_delta or 0, self.progress.step
        )

    def _begin_epoch(self) -> None:
        progress = self.progress
        if self.stage_epoch >= self.last_epoch:
            load_weights(self.method, self.kept_weights())
            progress.stage += 1
            progress.steps_before_stage = progress.step
            progress.epochs_before_stage = progress.epoch
            self._enter_stage()

    def run_steps(self, count: int) -> None:
        progress, started = self.progress, time.perf_counter()
        for _ in range(count):
            self.tally.add(*self.stepper(progress.step, progress.t_delta))
            progress.step += 1
        if not math.isfinite(loss := self.stepper.check(self.tally.total())):
            raise self.diverged(f"the training loss is {loss}")
        progress.epoch_seconds += time.perf_counter() - started

    def diverged(self, symptom: str) -> DivergedError:
        half = self.stepper.precision != "float32"
        return DivergedError(
            f"Training of the network {self.config.model.network!r} diverged: {symptom} at step "
            f"{self.progress.step}. Lower training.learning_rate (now "
            f"{self.config.training.learning_rate:g}){' or set runtime.precision=float32' * half}."
        )

    def run_epoch(self, pause: Pause = silently, show: Show = silently) -> Any:
        """Train to the end of the next epoch, or of the one that was interrupted."""
        self._begin_epoch()
        progress, length = self.progress, self.length
        start = progress.steps_before_stage
        end = start + min((self.stage_epoch + 1) * length.epoch_steps, length.steps)
        total = start + sum(later.steps for later in self.lengths[progress.stage :])
        while progress.step < end:
            self.run_steps(min(self.stepper.pause_steps, end - progress.step))
            show(progress.step, total)
            if progress.step < end:
                pause()
        self.stepper.share_buffers()
        progress.shortcuts[progress.stage :] = [self.stepper.shortcuts]
        report = self._report()
        progress.epoch, progress.epoch_seconds = progress.epoch + 1, 0.0
        self.tally.sums.clear()
        return report

    def _report(self) -> Any:
        """Judge the epoch that has just been trained."""

    def conclude(self) -> Any:
        """Do what follows the last epoch."""

    def state(self) -> State:
        """All that a resumed run needs. A collective."""
        groups, record = self.stepper.state()
        sums = {name: self.ranks.sum(own) for name, own in self.tally.sums.items()}
        return groups | {"tally": sums}, record | {"progress": asdict(self.progress)}

    def restore(self, groups: dict[str, Tensors], record: dict[str, Any]) -> None:
        """Go on from a state. Weights of covariates that are now encoded otherwise begin anew."""
        fresh = {
            k: v.clone() for k, v in weights_of(self.method).items() if k.startswith("covariates.")
        }
        if any(
            groups.get("network", fresh)[name].shape != new.shape for name, new in fresh.items()
        ):
            groups |= {
                name: groups[name] | fresh for name in groups.keys() & {"network", "live", "best"}
            }
        self.progress = RunState(**record["progress"])
        if self.progress.stage:
            self._enter_stage()
        self.stepper.restore(groups, record)
        self.tally.restore(groups.get("tally", {}), self.ranks.is_main)
