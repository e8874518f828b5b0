"""What a search shows while it runs: its tables, each trial's figures, and the trackers.

All of it is made in the background, because every worker waits while Tune's loop is busy.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial

import numpy as np

from distdiff.config import resolved
from distdiff.config.loading import settings_of
from distdiff.errors import DistdiffError, warn
from distdiff.runtime.background import Background
from distdiff.training.event_log import EventLog, tagged
from distdiff.training.plots import images_of
from distdiff.training.reports import EpochReport
from distdiff.training.trackers import Trackers
from distdiff.tuning.ledger import Ledger, Trial
from distdiff.tuning.table import write_tables


def _log_hparams(ledger: Ledger, trial: Trial, board: EventLog) -> None:
    cell, values = ledger.cells[trial.cell], settings_of(ledger.config(trial))
    searched = {
        key: "none" if values.get(key) is None else values[key] for key in ledger.space.entries
    }
    labels = {"dataset": cell.dataset, "horizon": cell.horizon, "status": trial.status}
    scores = {f"best/{ledger.objective}": ledger.value(trial)}
    if trial.history and (t_delta := ledger.best_epoch(trial).get("t_delta")):
        scores["best/t_delta"] = t_delta
    board.hyperparameters(labels | searched, scores)


class Reporter:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.files, self.trackers = ledger, Background(), Background()
        self.pending: list[Future] = []
        self.tables: Future | None = None
        self.working: list[str] | None = None
        """The trackers that have taken every trial so far."""

    def _submit(self, thread: Background, work: Callable[[], object]) -> Future:
        """A job that has failed, as on a full disk, raises its error here."""
        for job in [one for one in self.pending if one.done()]:
            self.pending.remove(job)
            if not job.cancelled():
                job.result()
        self.pending.append(thread.submit(work))
        return self.pending[-1]

    def ended(self, trial: Trial, board: EventLog | None, report: EpochReport | None) -> None:
        if self.tables:
            self.tables.cancel()  # if they have not been begun, the newer ones replace them
        self.tables = self._submit(self.files, partial(write_tables, self.ledger.snapshot()))
        trial = trial.model_copy(deep=True)
        if board and (report or trial.status == "pruned"):
            self._submit(self.files, partial(_log_hparams, self.ledger, trial, board))
        if board and report:
            images = self._submit(self.files, partial(self._draw, board, report))
            if self.ledger.config(trial).logging.trackers:
                self._submit(self.trackers, lambda: self._track(trial, images.result()))

    def _draw(self, board: EventLog, report: EpochReport) -> Mapping[str, np.ndarray]:
        board.images(images := images_of(report.pilot) if report.pilot else {}, report.step)
        return images

    def _track(self, trial: Trial, images: Mapping[str, np.ndarray]) -> None:
        """Trials run side by side, but a tracker has one run open, so each is sent as it ends."""
        ledger, config = self.ledger, self.ledger.config(trial)
        name = f"{ledger.folder.absolute().name}-{trial.cell}-{trial.number}"
        offered = config.logging.trackers if self.working is None else self.working
        self.working = []
        for kind in offered:
            try:
                trackers = Trackers(
                    resolved(config, {"logging.trackers": [kind]}), name, ledger.folder
                )
            except DistdiffError as error:
                warn(f"{error} It gets no more trials.")
                continue
            for row in trial.history:
                last = row is trial.history[-1]
                trackers.log(tagged(row), images if last else {}, int(row["step"]))
            self.working += trackers.close()

    def close(self) -> None:
        """Wait until all is written."""
        self.files.close()
        self.trackers.close()
        for job in self.pending:
            if not job.cancelled():
                job.result()
