"""The driver's side of a trial: every outcome goes to the ledger, TensorBoard and the tables."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from distdiff.config.loading import settings_of
from distdiff.errors import DistdiffError
from distdiff.training.board import log_images, log_scalars
from distdiff.training.plots import epoch_images
from distdiff.tuning.ledger import RETRIES, Ledger, Trial
from distdiff.tuning.outcome import Outcome
from distdiff.tuning.scheduler import Scheduler
from distdiff.tuning.table import write_tables

Listener = Callable[[Ledger, Trial | None], None]  # with the trial that has just ended, if any


@dataclass
class Recorder:
    scheduler: Scheduler
    cores_per_trial: int
    listener: Listener
    boards: dict[int, SummaryWriter] = field(default_factory=dict)

    @property
    def ledger(self) -> Ledger:
        return self.scheduler.ledger

    def start(self, slots: int) -> tuple[Trial, dict[str, Any]] | None:
        """The next trial, and what its workers need to know."""
        while trial := self.scheduler.start(slots):
            try:
                config = self.ledger.config(trial)
            except DistdiffError as error:  # settings that are valid alone, but not together
                self.record(trial, Outcome("failed", reason=str(error)))
                continue
            folder = self.ledger.folder / "tensorboard" / trial.cell / f"trial-{trial.number}"
            shutil.rmtree(folder, ignore_errors=True)
            self.boards[trial.number] = SummaryWriter(str(folder), flush_secs=10)
            self.ledger.save(trial)
            self.listener(self.ledger, None)
            dataset, test = self.ledger.cells[trial.cell].dataset, trial.origin == "final"
            return trial, {"config": config.model_dump_json(), "dataset": dataset, "test": test}
        return None

    def record(self, trial: Trial, outcome: Outcome) -> None:
        trial.status, trial.reason, trial.test = outcome.status, outcome.reason, outcome.test
        if outcome.report:
            trial.history.append(outcome.report.summary())
            log_scalars(self.boards[trial.number], outcome.report)
            if self.scheduler.should_stop(trial) and trial.status == "running":
                trial.status = "pruned"
        if trial.status == "running":
            self.listener(self.ledger, None)
            return
        trial.core_seconds += self.scheduler.end(trial) * self.cores_per_trial
        self.ledger.save(trial)
        write_tables(self.ledger)
        if board := self.boards.pop(trial.number, None):
            with board:
                if outcome.report:
                    log_images(
                        board, epoch_images(outcome.report, drift_only=True), outcome.report.step
                    )
                    self._log_hparams(board, trial)
        self.listener(self.ledger, trial)

    def lose(self, trial: Trial, reason: str) -> None:
        """A worker or node died. That may be chance, or the trial's own doing if it recurs."""
        trial.losses += 1
        self.record(
            trial, Outcome("failed" if trial.losses > RETRIES else "interrupted", reason=reason)
        )

    def acquit(self, trial: Trial) -> None:
        """One of its losses has turned out to be a broken slot's doing."""
        if trial.lost:
            trial.status = "interrupted"
        trial.losses -= 1
        self.ledger.save(trial)

    def _log_hparams(self, board: SummaryWriter, trial: Trial) -> None:
        ledger, cell = self.ledger, self.ledger.cells[trial.cell]
        values = settings_of(ledger.config(trial))
        searched = {
            key: "none" if values[key] is None else values[key] for key in ledger.space.entries
        }
        labels = {"dataset": cell.dataset, "horizon": cell.horizon, "status": trial.status}
        scores = {f"best/{ledger.objective}": ledger.value(trial)}
        scores["best/t_delta"] = ledger.best_epoch(trial)["t_delta"]
        board.add_hparams(labels | searched, scores, run_name=".")
