"""A training run from config to scores: checkpoints, logs and signals around the trainer."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch

from distdiff.config import Config, changed
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, StoppedError, TooShortError, warn
from distdiff.evaluation.held_out import compare_stopping, score_test_split
from distdiff.evaluation.scoring import OnProgress
from distdiff.forecasting.stored import load_model, save_model
from distdiff.forecasting.trained import TrainedModel
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.signals import StopRequest, deferred_signals
from distdiff.sources import load_panel
from distdiff.storage import is_vacant, write_json
from distdiff.training.checkpoints import on_cpu
from distdiff.training.fit import refit, without_training
from distdiff.training.folder import METRICS, RunFolder
from distdiff.training.reports import EpochReport
from distdiff.training.trainer import Trainer
from distdiff.training.update import update


class Watcher:
    """Told how a run is going. This one keeps silent."""

    def training(self, trainer: Trainer) -> None:
        """At the start, between steps and after each epoch."""

    def refitting(self, done: int, of: int) -> None:
        """After each step on the newest rows."""

    def scoring(self, done: int, of: int) -> None:
        """After each chunk of test rows."""


@dataclass
class _Loop:
    """The main rank writes logs and checkpoints in a thread, in order, while training goes on."""

    trainer: Trainer
    folder: RunFolder
    watcher: Watcher
    stack: ExitStack
    saved_at: float = field(default_factory=time.monotonic)
    writing: Future | None = None

    def __post_init__(self) -> None:
        if self.trainer.ranks.is_main:
            self.board = self.stack.enter_context(self.folder.board(self.trainer.progress.step))
            self.writer = self.stack.enter_context(ThreadPoolExecutor(1))

    def wait(self) -> None:
        """Until all is written. Every rank raises what the writing raised."""
        self.trainer.ranks.from_main(lambda: self.writing and self.writing.result())

    def save(self, report: EpochReport | None = None) -> None:
        trainer, (groups, record) = self.trainer, self.trainer.state()
        self.wait()
        self.saved_at = time.monotonic()
        if not trainer.ranks.is_main:
            return
        copies = on_cpu(groups)

        def write() -> None:
            # Logs go first: a kill before the checkpoint then repeats the epoch, not skips it.
            if report:
                self.folder.log_epoch(self.board, report, record["progress"])
            self.folder.save(trainer.config, trainer.fingerprint, copies, record)

        self.writing = self.writer.submit(write)

    def pause(self, stop: StopRequest, report: EpochReport | None = None) -> None:
        """A signal, a clock or a failed write on any one rank decides for all."""
        trainer, number = self.trainer, stop.signal_number
        due = time.monotonic() - self.saved_at >= trainer.config.runtime.checkpoint_seconds
        due |= bool(self.writing and self.writing.done() and self.writing.exception())
        signalled, numbers, overdue = trainer.ranks.sum(
            torch.tensor([number > 0, number, due])
        ).tolist()
        self.watcher.training(trainer)
        if report or signalled or overdue:
            self.save(report)
        if signalled:
            self.wait()
            raise StoppedError(
                f"Stopped at step {trainer.progress.step} and saved. Continue with "
                f"--resume --out {self.folder.path}",
                numbers // signalled,
            )

    def run(self, stop: StopRequest) -> None:
        self.watcher.training(self.trainer)
        while not self.trainer.finished:
            self.pause(stop, self.trainer.run_epoch(partial(self.pause, stop)))


def train_run(
    config: Config,
    path: Path,
    ranks: Ranks,
    watcher: Watcher,
    *,
    resume: bool = False,
    overwrite: bool = False,
    score: bool = True,
) -> dict[str, Any] | None:
    """Train into a folder. Returns the test scores, if the config holds out a test split."""
    folder = RunFolder(path)
    with ExitStack() as stack:
        panel = ranks.from_main(lambda: load_panel(config))
        claim = folder.claimed(resume=resume, overwrite=overwrite)
        try:
            trainer = Trainer(config, panel, ranks)
        except TooShortError as error:
            model = without_training(config, panel, ranks, error)
            ranks.from_main(lambda: stack.enter_context(claim))
            ranks.from_main(lambda: folder.hold_untrained(model, config, resume=resume))
            return None
        config = trainer.config
        ranks.from_main(lambda: stack.enter_context(claim))
        checkpoint = resume and ranks.from_main(lambda: folder.load(config, panel.fingerprint))
        if checkpoint:
            trainer.restore(*checkpoint)
            # The stored config has been given as if the user had asked for all of it.
            trainer.config = config.model_copy(update={"asked": checkpoint[1]["config"]["asked"]})
        else:
            if resume:
                warn(f"{path} holds no checkpoint yet, so training starts from the beginning.")
            ranks.from_main(folder.clear)
        ranks.from_main(lambda: folder.write_config(config))
        with deferred_signals() as stop:
            loop = _Loop(trainer, folder, watcher, stack)
            loop.run(stop)

        model = refit(trainer, panel, watcher.refitting)
        loop.wait()
        ranks.from_main(lambda: save_model(model, path))
        if not (score and len(trainer.dataset.test)):
            return None
        metrics = score_test_split(model.scored, trainer.dataset, config, ranks, watcher.scoring)
        if config.preset == "paper":
            metrics["paper"] = compare_stopping(
                model.scored, trainer.dataset, config, ranks, watcher.scoring
            )
        ranks.from_main(lambda: write_json(path / METRICS, metrics))
        return metrics


def update_run(
    run: Path, data: Path, out: Path, asked: Config, ranks: Ranks, progress: OnProgress
) -> None:
    """Save the model of `run`, continued on `data`, into a new folder."""

    def opened() -> tuple[TrainedModel, Panel]:
        if not is_vacant(out):
            raise DistdiffError(f"{out} is already in use. Choose another --out.")
        model = load_model(run, torch.device("cpu"))
        return model, model.read(data, asked.reading)

    model, panel = ranks.from_main(opened)
    source = {"data.path": str(data.absolute()), "data.dataset": None}
    reading = asked.reading.model_dump(exclude_defaults=True)
    config = changed(
        model.config, source | {"reading": reading, "runtime": asked.runtime.model_dump()}
    )
    model = update(model, config, panel, ranks, progress)
    ranks.from_main(lambda: save_model(model, out))
