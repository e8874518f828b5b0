"""Which trial runs next: the paper's setting first, then a fair share for every cell."""

import math
import time

from distdiff.config import build_config
from distdiff.config.loading import settings_of
from distdiff.config.migrations import Settings
from distdiff.tuning.ledger import Cell, Ledger, Trial
from distdiff.tuning.proposer import Proposer

_SPARES = 4


def paper_settings(ledger: Ledger, cell: Cell) -> Settings:
    """The paper's value of every searched setting."""
    chosen = {
        "preset": "paper",
        "data.dataset": cell.base.data.dataset,
        "data.horizon": cell.horizon,
    }
    paper, base = settings_of(build_config(chosen)), settings_of(cell.base)
    return ledger.space.fill(
        cell.base, lambda d: base[d.key] if paper[d.key] is None else paper[d.key]
    )


class Scheduler:
    """The search proper. `seconds` is its time budget."""

    def __init__(self, ledger: Ledger, seconds: float | None = None) -> None:
        self.ledger, self.seconds = ledger, seconds or math.inf
        self.proposers = {name: Proposer(ledger, cell) for name, cell in ledger.cells.items()}
        self.began = time.monotonic()
        self._started: dict[int, tuple[str, float]] = {}
        self._spent = dict.fromkeys(ledger.cells, 0.0)

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() - self.began >= self.seconds

    @property
    def running(self) -> int:
        return len(self._started)

    @property
    def done(self) -> bool:
        return not (self.running or self._interrupted() or self._unfilled())

    def _interrupted(self) -> list[Trial]:
        return [t for t in self.ledger.trials if t.status == "interrupted" and t.origin != "final"]

    def _room(self, cell: Cell) -> int:
        """A lost trial is replaced, unless so many are lost that the space must be at fault."""
        wanted, trials = self.ledger.definition.trials, self.ledger.searched(cell)
        return wanted - len(trials) + min(sum(trial.lost for trial in trials), max(wanted, _SPARES))

    def _unfilled(self) -> list[Cell]:
        return [cell for cell in self.ledger.cells.values() if self._room(cell) > 0]

    def spent(self, cell: Cell) -> float:
        """Seconds of trials in this sitting, those still running included."""
        now, starts = time.monotonic(), self._started.values()
        return self._spent[cell.name] + sum(now - at for name, at in starts if name == cell.name)

    def _previous(self, cell: Cell) -> Cell | None:
        cells = self.ledger.cells.values()
        shorter = [c for c in cells if c.dataset == cell.dataset and c.horizon < cell.horizon]
        return max(shorter, key=lambda c: c.horizon, default=None)

    def _new_trial(self, cell: Cell, active: list[Cell]) -> Trial | None:
        trials, previous = self.ledger.searched(cell), self._previous(cell)
        if not trials:
            return self.ledger.add(cell, "paper", paper_settings(self.ledger, cell))
        if previous and not any(trial.origin == "seeded" for trial in trials):
            if previous in active or not all(t.ended for t in self.ledger.searched(previous)):
                if self._room(cell) == 1:  # keep the last place for the previous horizon's winner
                    return None
            elif (winner := self.ledger.winner(previous)) and all(
                winner.settings != trial.settings for trial in trials
            ):
                return self.ledger.add(cell, "seeded", winner.settings)
        return self.ledger.add(cell, "sampled", self.proposers[cell.name].propose())

    def _choose(self, slots: int) -> Trial | None:
        if interrupted := self._interrupted():
            return interrupted[0]
        unfilled, cells = self._unfilled(), self.ledger.cells.values()
        # What full cells did not use of the budget goes to the others.
        left = self.seconds * slots - sum(self.spent(c) for c in cells if c not in unfilled)
        active = [cell for cell in unfilled if self.spent(cell) < left / len(unfilled)]

        def turn(cell: Cell) -> tuple[bool, int, float]:
            begun = bool(self.ledger.searched(cell))
            return begun, cell.horizon if active else 0, self.spent(cell)

        made = (self._new_trial(cell, active) for cell in sorted(active or unfilled, key=turn))
        return next(filter(None, made), None)

    def start(self, slots: int) -> Trial | None:
        """The next trial, now marked as running, if one of `slots` is free and there is one."""
        if self.running >= slots or self.out_of_time or not (trial := self._choose(slots)):
            return None
        trial.status, trial.reason, trial.history = "running", "", []
        self._started[trial.number] = trial.cell, time.monotonic()
        if trial.origin != "final":
            self.proposers[trial.cell].begin(trial)
        return trial

    def should_stop(self, trial: Trial) -> bool:
        if trial.origin == "final":
            return False
        return self.proposers[trial.cell].should_stop(trial, len(trial.history))

    def end(self, trial: Trial) -> float:
        """Returns how long the trial held its place."""
        seconds = time.monotonic() - self._started.pop(trial.number)[1]
        self._spent[trial.cell] += seconds
        if trial.origin != "final":
            self.proposers[trial.cell].end(trial)
        return seconds


class FinalScheduler(Scheduler):
    """The last stage: each winner again on several seeds, and only now on the test split."""

    def _interrupted(self) -> list[Trial]:
        finals = (t for cell in self.ledger.cells.values() for t in self.ledger.finals(cell))
        return [trial for trial in finals if trial.status == "interrupted"]

    def _missing(self, cell: Cell) -> list[Settings]:
        made = [trial.settings for trial in self.ledger.finals(cell)]
        return [settings for settings in self.ledger.final_settings(cell) if settings not in made]

    def _room(self, cell: Cell) -> int:
        return len(self._missing(cell))

    def _new_trial(self, cell: Cell, active: list[Cell]) -> Trial | None:
        return self.ledger.add(cell, "final", self._missing(cell)[0])
