"""A training run from config to scores: checkpoints, logs and signals around the trainer."""

import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from distdiff.config import Config
from distdiff.data.sources import load_panel
from distdiff.errors import StoppedError, warn
from distdiff.evaluation.held_out import score_test_split
from distdiff.forecasting.stored import save_model
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.signals import StopRequest, deferred_signals
from distdiff.storage import write_json
from distdiff.training.folder import METRICS, RunFolder
from distdiff.training.trainer import Trainer
from distdiff.training.update import delivered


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
    trainer: Trainer
    folder: RunFolder
    watcher: Watcher
    stop: StopRequest
    saved_at: float

    def checkpoint(self) -> None:
        trainer, state = self.trainer, self.trainer.state()
        trainer.ranks.from_main(
            lambda: self.folder.save(trainer.config, trainer.fingerprint, *state)
        )
        self.saved_at = time.monotonic()

    def pause(self, *, save: bool = False) -> None:
        """A signal or a clock on any one rank decides for all."""
        trainer, number = self.trainer, self.stop.signal_number
        due = time.monotonic() - self.saved_at >= trainer.config.runtime.checkpoint_seconds
        votes = trainer.ranks.sum(torch.tensor([number > 0, number, due])).tolist()
        signalled, numbers, overdue = votes
        self.watcher.training(trainer)
        if save or signalled or overdue:
            self.checkpoint()
        if signalled:
            raise StoppedError(
                f"Stopped at step {trainer.progress.step} and saved. Continue with "
                f"--resume --out {self.folder.path}",
                numbers // signalled,
            )

    def run(self) -> None:
        trainer, ranks = self.trainer, self.trainer.ranks
        self.watcher.training(trainer)
        with ExitStack() as stack:
            if ranks.is_main:
                board = stack.enter_context(self.folder.board(trainer.progress.step))
            while not trainer.finished:
                report = trainer.run_epoch(self.pause)
                # Logs go first: a kill before the checkpoint then repeats the epoch, not skips it.
                ranks.from_main(lambda: self.folder.log_epoch(board, report, trainer.progress))  # noqa: B023
                self.pause(save=True)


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
        trainer = Trainer(config, panel, ranks)
        config = trainer.config
        ranks.from_main(
            lambda: stack.enter_context(folder.claimed(resume=resume, overwrite=overwrite))
        )
        checkpoint = resume and ranks.from_main(lambda: folder.load(config, panel.fingerprint))
        if checkpoint:
            trainer.restore(*checkpoint)
        else:
            if resume:
                warn(f"{path} holds no checkpoint yet, so training starts from the beginning.")
            ranks.from_main(folder.clear)
        ranks.from_main(lambda: folder.write_config(config))
        with deferred_signals() as stop:
            _Loop(trainer, folder, watcher, stop, time.monotonic()).run()

        model = delivered(trainer, panel, watcher.refitting)
        ranks.from_main(lambda: save_model(model, path))
        if not (score and len(trainer.dataset.test)):
            return None
        metrics = score_test_split(model.scored, trainer.dataset, config, ranks, watcher.scoring)
        ranks.from_main(lambda: write_json(path / METRICS, metrics))
        return metrics
