"""The search, its reruns and the winners' test, which follow each other on the same workers."""

from distdiff.tuning.ledger import Ledger, Trial
from distdiff.tuning.scheduler import RepeatScheduler, Scheduler


class SearchRounds:
    """The first two share the `seconds`. The search's last trials may end beside the reruns."""

    def __init__(self, ledger: Ledger, seconds: float | None = None, cores: int = 1) -> None:
        self.ledger, self.search = ledger, Scheduler(ledger, seconds, cores)
        self.reruns = RepeatScheduler(ledger, "rerun", seconds)
        self.finals = RepeatScheduler(ledger, "final")
        self._search_closed = False

    def of(self, trial: Trial) -> Scheduler:
        return {"rerun": self.reruns, "final": self.finals}.get(trial.origin, self.search)

    @property
    def _current(self) -> Scheduler:
        self._search_closed |= self.search.out_of_time  # for good, though the reserve may shrink
        if not (self.search.done or self._search_closed):
            return self.search
        if self.search.running or self.reruns.running:
            return self.reruns
        return self.finals if self.reruns.done or self.reruns.out_of_time else self.reruns

    def _others_running(self, scheduler: Scheduler) -> int:
        return self.search.running + self.reruns.running + self.finals.running - scheduler.running

    def start(self, slots: int) -> Trial | None:
        """The next trial, now marked as running, if one of `slots` is free and there is one."""
        scheduler = self._current
        return scheduler.start(slots - self._others_running(scheduler))

    def is_overdue(self, trial: Trial) -> bool:
        return self.of(trial) is not self.finals and self.reruns.out_of_time

    @property
    def remaining(self) -> int:
        """Trials that run, or are still to run in the present round."""
        scheduler = self._current
        return scheduler.remaining + self._others_running(scheduler)

    @property
    def done(self) -> bool:
        """Whether the search has ended.

        With no test to follow, a spent budget does not wait for the end of an epoch.
        """
        spent = self.reruns.out_of_time and not self.ledger.definition.seeds
        return spent or not (self._others_running(self.finals) or self.remaining)
