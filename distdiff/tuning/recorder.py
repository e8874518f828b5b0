"""The driver's side of a trial: every outcome goes to the ledger, TensorBoard and the tables."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from distdiff.config.loading import settings_of
from distdiff.errors import DistdiffError
from distdiff.methods.plugins import pack_plugins
from distdiff.model.files import read_model
from distdiff.model.resolve import own_priors
from distdiff.training.event_log import EventLog
from distdiff.tuning.ledger import RETRIES, Ledger, Trial
from distdiff.tuning.members import keep
from distdiff.tuning.outcome import Outcome, Task
from distdiff.tuning.reporter import Reporter
from distdiff.tuning.rounds import SearchRounds
from distdiff.tuning.states import drop_state, load_state, save_state

Listener = Callable[[Ledger, Trial | None], None]  # with the trial that has just ended, if any


@dataclass
class Recorder:
    rounds: SearchRounds
    cores_per_trial: int
    listener: Listener
    plugins: bytes = field(default_factory=pack_plugins)
    boards: dict[int, EventLog] = field(default_factory=dict)

    @property
    def ledger(self) -> Ledger:
        return self.rounds.ledger

    @cached_property
    def reporter(self) -> Reporter:
        return Reporter(self.ledger)

    def start(self, slots: int) -> tuple[Trial, Task] | None:
        ledger = self.ledger
        while trial := self.rounds.start(slots):
            try:
                config = ledger.asked(trial)
                priors = {name: read_model(Path(name)) for name in own_priors(config)}
            except DistdiffError as error:  # settings that are valid alone, but not together
                self.record(trial, Outcome("failed", reason=str(error)))
                continue
            folder = ledger.folder / "tensorboard" / trial.cell / f"trial-{trial.number}"
            if not (state := load_state(ledger.folder, trial.number)):
                shutil.rmtree(folder, ignore_errors=True)
            step = state[1]["progress"]["step"] if state else 0
            self.boards[trial.number] = EventLog(folder, step)
            ledger.save(trial)
            self.listener(ledger, None)
            dataset = ledger.cells[trial.cell].dataset
            test = trial.origin == "final"
            return trial, Task(config, dataset, test, self.plugins, priors, state)
        return None

    def _note_scores(self, trial: Trial, outcome: Outcome) -> None:
        if outcome.config:
            given = settings_of(self.ledger.cells[trial.cell].base) | trial.settings
            trial.resolved = {
                key: value
                for key, value in settings_of(outcome.config).items()
                if (key, value) not in given.items() and not key.startswith("runtime.")
            }
        if outcome.report:
            assert outcome.delivered is not None
            own = {self.ledger.score: outcome.delivered, "settled": float(outcome.settled)}
            trial.history.append(outcome.report.summary() | own)
            self.boards[trial.number].log(outcome.report, {}, outcome.report.step)
        else:
            trial.early = outcome.delivered

    def record(self, trial: Trial, outcome: Outcome) -> None:
        trial.status, trial.reason, trial.test = outcome.status, outcome.reason, outcome.test
        state, model = outcome.state, outcome.model
        outcome.state = outcome.model = None  # Tune keeps every trial's last outcome
        if outcome.delivered is not None:
            self._note_scores(trial, outcome)
            if self.rounds.of(trial).should_stop(trial) and trial.status == "running":
                trial.status = "pruned"
        if trial.status == "running":
            if state:
                scores = {"early": trial.early, "history": trial.history}
                save_state(self.ledger.folder, trial.number, state, **scores)
            if not self.rounds.is_overdue(trial):
                self.listener(self.ledger, None)
                return
            trial.status, trial.reason = "interrupted", "The time budget was spent."
        self.rounds.of(trial).end(trial, self.cores_per_trial)
        if model:
            keep(self.ledger, trial, model)
        self.ledger.save(trial)
        if trial.ended:
            drop_state(self.ledger.folder, trial.number)
        self.reporter.ended(trial, self.boards.pop(trial.number, None), outcome.report)
        self.listener(self.ledger, trial)

    def lose(self, trial: Trial, reason: str) -> None:
        """A worker or node died. That may be chance, or the trial's own doing if it recurs."""
        trial.losses += 1
        self.record(
            trial, Outcome("failed" if trial.losses > RETRIES else "interrupted", reason=reason)
        )

    def undo_loss(self, trial: Trial) -> None:
        """One of its losses has turned out to be a broken slot's doing."""
        if trial.lost:
            trial.status = "interrupted"
        trial.losses -= 1
        self.ledger.save(trial)

    def close(self) -> None:
        self.reporter.close()
