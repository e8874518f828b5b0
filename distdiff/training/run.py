"""Take the loops of a fit or an update to their end: in memory, or with checkpoints.

A checkpoint holds the state of every loop that has begun. So a resumed run repeats no step of
training, but makes its calibration and its scores again.
"""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch

from distdiff.errors import StoppedError, warn
from distdiff.evaluation.scoring import Progress, silently
from distdiff.migrations import Record
from distdiff.model.files import CHECKPOINTS
from distdiff.runtime.ranks import Ranks
from distdiff.signals import deferred_signals
from distdiff.training.checkpoints import Groups, on_cpu, save_checkpoint
from distdiff.training.loop import Loop
from distdiff.training.step import State
from distdiff.training.trainer import Trainer

Log = Callable[[Record], None]  # is given the checkpoint's record


class Run:
    """This one keeps nothing. Every rank makes the same calls in the same order."""

    def __init__(self, ranks: Ranks, progress: Progress = silently) -> None:
        self.ranks, self.progress = ranks, progress

    def begin(self, trainer: Trainer) -> None:
        """Hear of a fit's first network, before it is trained."""
        plan, training = trainer.plan, trainer.config.training
        if trainer.config.logging.trackers:
            warn(
                "`fit` keeps no logs, so it ignores logging.trackers. `distdiff train` feeds them."
            )
        length_given = training.max_steps or training.steps_per_epoch or training.epochs
        if plan.passes < 1 and not (trainer.pretrained or length_given):
            warn(f"Training takes {plan.describe(trainer.config.preset)}.")

    def pause(self) -> None:
        """Mark a point between two steps, at which the work may be saved or stopped."""

    def reported(self, loop: Loop, report: Any) -> None:
        """Hear of an epoch that has ended, or of the final pilot."""

    def train(self, loop: Loop, label: str, name: str = "") -> None:
        """Finish a loop. A checkpoint knows it by its `name`, which the first of a fit lacks."""
        while not loop.finished:
            self.reported(loop, loop.run_epoch(self.pause, partial(self.progress, label)))
        if pilot := loop.conclude():
            self.reported(loop, pilot)


class CheckpointedRun(Run, ExitStack):
    """The main rank writes in a thread, in order, while the work goes on."""

    def __init__(self, path: Path, ranks: Ranks, progress: Progress) -> None:
        Run.__init__(self, ranks, progress)
        ExitStack.__init__(self)
        self.path, self.writing = path, Future[None]()
        self.writing.set_result(None)

    def defer_signals(self) -> None:
        """From here on, a signal makes it save and stop."""
        self.stop = self.enter_context(deferred_signals())

    def open(self, origin: Record, checkpoint: State | None, seconds: float) -> None:
        """Go on from a checkpoint, if there is one. `origin` goes into every new one."""
        self.groups, record = checkpoint or ({}, {})
        self.record: Record = {"progress": {"step": 0}, "loops": {}} | record | origin
        self.seconds, self.saved_at = seconds, time.monotonic()
        self.writer = self.enter_context(ThreadPoolExecutor(1))

    def train(self, loop: Loop, label: str, name: str = "") -> None:
        self.loop, self.name = loop, name
        if name in self.record["loops"]:
            own = (group.partition(".") for group in self.groups)
            groups = {kind: self.groups[f"{name}.{kind}"] for of, _, kind in own if of == name}
            loop.restore(groups, self.record["loops"][name])
        super().train(loop, label)

    def reported(self, loop: Loop, report: Any) -> None:
        self.pause(silently)

    def wait(self) -> None:
        """Wait until all is written. Every rank raises what the writing raised."""
        self.ranks.from_main(self.writing.result)

    def _save(self, log: Log | None) -> None:
        groups, own = self.loop.state()
        self.wait()
        if self.name:
            groups = {f"{self.name}.{kind}": group for kind, group in groups.items()}
            own = {"loops": self.record["loops"] | {self.name: own}}
        self.record, self.saved_at = self.record | own, time.monotonic()

        def write(groups: Groups, record: Record) -> None:
            # Logs go first: a kill before the checkpoint then repeats the epoch, not skips it.
            if log:
                log(record)
            save_checkpoint(self.path / CHECKPOINTS, record["progress"]["step"], groups, record)

        if self.ranks.is_main:
            self.groups = self.groups | on_cpu(groups)
            self.writing = self.writer.submit(write, self.groups, self.record)

    def pause(self, log: Log | None = None, *, save: bool = True) -> None:
        """A log, a signal, a clock or a failed write on any one rank makes all of them save."""
        number, due = self.stop.signal_number, time.monotonic() - self.saved_at >= self.seconds
        due |= self.writing.done() and bool(self.writing.exception())
        signalled, numbers, overdue = self.ranks.sum(
            torch.tensor([number > 0, number, due])
        ).tolist()
        if save and (log or signalled or overdue):
            self._save(log)
        if signalled:
            self.wait()
            step = self.record["progress"]["step"]
            raise StoppedError(
                f"Stopped{f' at step {step}' * bool(step)} and saved. Continue with --resume --out "
                f"{self.path}",
                numbers // signalled,
            )
