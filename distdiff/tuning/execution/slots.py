"""Tell a broken slot from a trial that breaks whichever slot it runs on."""

import time
from dataclasses import dataclass, field

from distdiff.errors import warn
from distdiff.runtime.resources import Resources
from distdiff.tuning.ledger import RETRIES, Trial
from distdiff.tuning.outcome import Outcome
from distdiff.tuning.recorder import Recorder

_STRIKES = RETRIES + 2  # more in a row than one trial can cause
_COUNT_SECONDS = 1.0


@dataclass
class Slots:
    recorder: Recorder
    resources: Resources
    strikes: dict[str, list[Trial]] = field(default_factory=dict)
    """The trials that each slot has lost since it last worked."""
    retired: dict[str, str] = field(default_factory=dict)
    """The last error of each GPU or node that is given no more work."""
    idle: int = 0
    """Workers that hold a share of those, so that Ray places no trial there."""
    excused: set[int] = field(default_factory=set)
    """Trials whose losses were put down to a retired slot. If one fails again, it is at fault."""
    _counted: tuple[float, int] = (-_COUNT_SECONDS, 0)

    @property
    def usable(self) -> int:
        """Nodes come and go, but Tune's loop asks too often to count them each time."""
        if time.monotonic() - self._counted[0] >= _COUNT_SECONDS:
            self._counted = time.monotonic(), self.resources.slots()
        return self._counted[1] - self.idle

    @property
    def all_broken(self) -> bool:
        return bool(self.retired) and self.usable <= 0

    def worked(self, slot: str) -> None:
        self.strikes.pop(slot, None)

    def failed(self, trial: Trial, outcome: Outcome) -> bool:
        """Record a fault of the device. Returns whether its worker is to stay idle."""
        self.recorder.lose(trial, outcome.reason)
        if trial.number in self.excused and outcome.slot not in self.retired:
            return False
        lost = self.strikes.setdefault(outcome.slot, [])
        lost.append(trial)
        if len(lost) < _STRIKES and outcome.slot not in self.retired:
            return False
        for victim in self.strikes.pop(outcome.slot):
            self.recorder.undo_loss(victim)
            self.excused.add(victim.number)
        if outcome.slot not in self.retired:
            warn(f"{outcome.slot} keeps failing, and gets no more trials: {outcome.reason}")
        self.retired[outcome.slot], self.idle = outcome.reason, self.idle + 1
        return True
