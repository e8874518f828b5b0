"""Tell a broken slot from a trial that breaks whichever slot it runs on."""

from dataclasses import dataclass, field

from distdiff.errors import warn
from distdiff.runtime.resources import Resources
from distdiff.tuning.ledger import RETRIES, Trial
from distdiff.tuning.outcome import Outcome
from distdiff.tuning.recorder import Recorder

_STRIKES = RETRIES + 2  # more in a row than one trial can cause


@dataclass
class Slots:
    recorder: Recorder
    resources: Resources
    strikes: dict[str, list[Trial]] = field(default_factory=dict)
    """The trials that each slot has lost since it last worked."""
    retired: dict[str, str] = field(default_factory=dict)
    """The last error of each slot that is given no more work."""

    @property
    def usable(self) -> int:
        """Counted anew each time, as nodes come and go."""
        return self.resources.slots() - len(self.retired)

    @property
    def all_broken(self) -> bool:
        return bool(self.retired) and self.usable <= 0

    def worked(self, slot: str) -> None:
        self.strikes.pop(slot, None)

    def failed(self, trial: Trial, outcome: Outcome) -> bool:
        """Record a fault of the device. Returns whether it retires the slot."""
        self.recorder.lose(trial, outcome.reason)
        lost = self.strikes.setdefault(outcome.slot, [])
        lost.append(trial)
        if len(lost) < _STRIKES:
            return False
        for victim in self.strikes.pop(outcome.slot):
            self.recorder.undo_loss(victim)
        self.retired[outcome.slot] = outcome.reason
        warn(f"{outcome.slot} keeps failing, and gets no more trials: {outcome.reason}")
        return True
