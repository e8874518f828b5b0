"""Which trial runs next: the opening ones, then sampled ones, with a fair share for every cell."""

import math
import statistics
import time
from collections import Counter
from functools import cached_property

from distdiff.settings import Settings
from distdiff.tuning.ledger import Cell, Ledger, Origin, Repeat, Trial
from distdiff.tuning.opening import opening
from distdiff.tuning.proposer import Proposer
from distdiff.tuning.states import load_state

_SPARES = 4
_MARGIN = 1.5  # another seed may train for longer, and a rerun that is cut short counts for nothing
_FOR_RERUNS = _FOR_SAMPLING = (
    1 / 3
)  # of the budget: the most for the first, the least for the second


class Scheduler:
    """The search proper. It leaves of its `seconds` what the reruns will need on `cores`."""

    def __init__(self, ledger: Ledger, seconds: float | None = None, cores: int = 1) -> None:
        self.ledger, self.cores = ledger, cores
        self.budget = math.inf if seconds is None else seconds
        self.seconds = self.budget - self._reserve()
        self.began = time.monotonic()
        self._started: dict[int, tuple[str, float]] = {}
        self._spent = dict.fromkeys(ledger.cells, 0.0)

    @cached_property
    def proposers(self) -> dict[str, Proposer]:
        """Each replays its cell's trials, which the later rounds have no need of."""
        return {name: Proposer(self.ledger, cell) for name, cell in self.ledger.cells.items()}

    @cached_property
    def _openings(self) -> dict[str, list[tuple[Origin, Settings]]]:
        """Checking them opens the prior, which the later rounds have no need of."""
        return {name: opening(self.ledger, cell) for name, cell in self.ledger.cells.items()}

    def _reserve(self) -> float:
        """The last rerun runs beside idle slots."""
        groups = map(self.ledger.leaders, self.ledger.cells.values())
        costs = [trial.core_seconds for group in groups if len(group) > 1 for trial in group]
        reruns = self.ledger.definition.reruns
        needed = reruns * sum(costs) + max(costs) if reruns and costs else 0.0
        return min(_MARGIN * needed / self.cores, self.budget * _FOR_RERUNS)

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() - self.began >= self.seconds

    @property
    def running(self) -> int:
        return len(self._started)

    @property
    def remaining(self) -> int:
        """Trials that run or are still to run."""
        return self.running + len(self._interrupted()) + sum(map(self._room, self._unfilled()))

    @property
    def done(self) -> bool:
        return not self.remaining

    def _interrupted(self) -> list[Trial]:
        return [t for t in self.ledger.trials if t.status == "interrupted" and not t.repeats]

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

    def _opening_has_time(self, cell: Cell, slots: int) -> bool:
        """Whether one more opening trial would still leave the sampled ones their share."""
        if self.budget == math.inf:
            return True
        trials = [trial for trial in self.ledger.searched(cell) if trial.opens]
        ended = [t.core_seconds for t in trials if t.ended and t.origin != "default"]
        usual = statistics.median(ended or [0]) * slots / max(self.cores, slots)
        begun = sum(trial.number in self._started for trial in trials)
        room = (self.seconds - _FOR_SAMPLING * self.budget) * slots / len(self.ledger.cells)
        return self.spent(cell) + (begun + 1) * usual <= room

    def _new_trial(self, cell: Cell, active: list[Cell], slots: int) -> Trial | None:
        ledger, previous = self.ledger, self._previous(cell)
        trials = ledger.searched(cell)
        if [trial.lost for trial in trials if trial.origin == "default"] in ([], [True]):
            return ledger.add(cell, "default", {})
        waiting = [one for one in self._openings[cell.name] if not ledger.has_tried(cell, one[1])]
        if waiting and self._opening_has_time(cell, slots):
            return ledger.add(cell, *waiting[0])
        if previous and not any(trial.origin == "seeded" for trial in trials):
            if previous in active or not all(t.ended for t in self.ledger.searched(previous)):
                if self._room(cell) == 1:  # keep the last place for the previous horizon's winner
                    return None
            elif (winner := self.ledger.winner(previous)) and not self.ledger.has_tried(
                cell, winner.settings
            ):
                return self.ledger.add(cell, "seeded", winner.settings)
        return self.ledger.add(cell, "sampled", self.proposers[cell.name].propose())

    def _choose(self, slots: int) -> Trial | None:
        if interrupted := self._interrupted():
            return interrupted[0]
        unfilled, cells = self._unfilled(), self.ledger.cells.values()
        # What full cells did not use of the budget goes to the others.
        left = self.seconds * slots - sum(self.spent(c) for c in cells if self._room(c) <= 0)
        active = [cell for cell in unfilled if self.spent(cell) < left / len(unfilled)]

        # TPE learns only from trials that have ended, so the slots are spread over the cells.
        busy = Counter(name for name, _ in self._started.values())

        def turn(cell: Cell) -> tuple[bool, int, int, float]:
            begun = bool(self.ledger.searched(cell))
            return begun, busy[cell.name], cell.horizon if active else 0, self.spent(cell)

        made = (
            self._new_trial(cell, active, slots) for cell in sorted(active or unfilled, key=turn)
        )
        return next(filter(None, made), None)

    def kept(self, trial: Trial) -> tuple[float | None, list[dict[str, float]]]:
        """The scores that the trial had when its checkpoint was written, if it has one."""
        if not (state := load_state(self.ledger.folder, trial.number)):
            return None, []
        return state[1]["early"], state[1]["history"]

    def start(self, slots: int) -> Trial | None:
        """The next trial, now marked as running, if one of `slots` is free and there is one."""
        if self.running >= slots or self.out_of_time or not (trial := self._choose(slots)):
            return None
        trial.status, trial.reason = "running", ""
        trial.early, trial.history = self.kept(trial)
        self._started[trial.number] = trial.cell, time.monotonic()
        if not trial.repeats:
            self.proposers[trial.cell].begin(trial)
        return trial

    def should_stop(self, trial: Trial) -> bool:
        if trial.repeats or trial.weights == "lost":  # the second has completed once before
            return False
        return self.proposers[trial.cell].should_stop(trial, len(trial.history))

    def end(self, trial: Trial, cores: int = 1) -> None:
        """The trial has held so many cores since it started."""
        seconds = time.monotonic() - self._started.pop(trial.number)[1]
        self._spent[trial.cell] += seconds
        trial.core_seconds += seconds * cores
        if not trial.repeats:
            self.proposers[trial.cell].end(trial)
        self.seconds = self.budget - self._reserve()


class RepeatScheduler(Scheduler):
    """A later stage: the leaders on further seeds, or the winner, only now on the test split."""

    def __init__(self, ledger: Ledger, origin: Repeat, seconds: float | None = None) -> None:
        super().__init__(ledger, seconds)
        self.origin: Repeat = origin

    def _reserve(self) -> float:
        return 0.0

    def _interrupted(self) -> list[Trial]:
        cells = self.ledger.cells.values()
        own = (trial for cell in cells for trial in self.ledger.repeats(cell, self.origin))
        return [trial for trial in own if trial.status == "interrupted"]

    def _missing(self, cell: Cell) -> list[Settings]:
        made = [trial.settings for trial in self.ledger.repeats(cell, self.origin)]
        return [one for one in self.ledger.wanted(cell, self.origin) if one not in made]

    def _room(self, cell: Cell) -> int:
        return len(self._missing(cell))

    def _new_trial(self, cell: Cell, active: list[Cell], slots: int) -> Trial | None:
        return self.ledger.add(cell, self.origin, self._missing(cell)[0])
