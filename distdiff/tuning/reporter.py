"""What a search shows while it runs: its tables, each trial's figures, and the trackers.

All of it is made in the background, because every worker waits while Tune's loop is busy.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np

from distdiff.config import resolved
from distdiff.config.loading import settings_of
from distdiff.errors import DistdiffError, warn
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
    board.add_hparams(labels | searched, scores, run_name=".")


class Reporter:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.files = ThreadPoolExecutor(1)
        self.trackers = ThreadPoolExecutor(1)
        self.pending: list[Future] = []
        self.tables: Future | None = None
        self.working: list[str] | None = None
        """The trackers that have taken every trial so far."""

    def _submit(self, thread: ThreadPoolExecutor, work: Callable[[], object]) -> Future:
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
        if board:
            images = self._submit(self.files, partial(self._finish, trial, board, report))
            if report and self.ledger.config(trial).logging.trackers:
                self._submit(self.trackers, lambda: self._track(trial, images.result()))

    def _finish(
        self, trial: Trial, board: EventLog, report: EpochReport | None
    ) -> Mapping[str, np.ndarray]:
        images = images_of(report.pilot) if report and report.pilot else {}
        with board:
            board.images(images, report.step if report else 0)
            if report or trial.status == "pruned":
                _log_hparams(self.ledger, trial, board)
        return images

    def _track(self, trial: Trial, images: Mapping[str, np.ndarray]) -> None:
        """Trials run side by side, but a tracker has one run open, so each is sent as it ends."""
        ledger, config = self.ledger, self.ledger.config(trial)
        name = f"{ledger.folder.absolute().name}-{trial.cell}-{trial.number}"
        if self.working is not None:
            config = resolved(config, {"logging.trackers": self.working})
        try:
            trackers = Trackers(config, name, ledger.folder)
        except DistdiffError as error:
            warn(f"{error} They get no more trials.")
            self.working = []
            return
        for row in trial.history:
            trackers.log(tagged(row), images if row is trial.history[-1] else {}, int(row["step"]))
        self.working = trackers.close()

    def close(self) -> None:
        """Wait until all is written."""
        self.files.shutdown()
        self.trackers.shutdown()
        for job in self.pending:
            if not job.cancelled():
                job.result()
