"""What a search has gained over the default recipe, beside the noise between seeds."""

import statistics
from dataclasses import dataclass
from typing import Self

from distdiff.tuning.ledger import Cell, Ledger

_CLEAR = 2.0  # standard errors


@dataclass(frozen=True)
class Gain:
    """Mean validation scores over the same seeds."""

    default: float
    winner: float
    seeds: int
    deviation: float | None
    """Between the seeds of one setting, pooled over the leaders."""

    @classmethod
    def of(cls, ledger: Ledger, cell: Cell) -> Self | None:
        standings = ledger.standings(cell)
        if not standings or standings[0][0].origin != "default":
            return None
        means = [statistics.mean(scores) for _, scores in standings]
        variances = [statistics.variance(scores) for _, scores in standings if len(scores) > 1]
        deviation = statistics.mean(variances) ** 0.5 if variances else None
        return cls(means[0], min(means), len(standings[0][1]), deviation)

    @property
    def verdict(self) -> str:
        if self.winner == self.default:
            return "the default is best"
        if self.deviation is None:
            return "not checked on further seeds"
        clear = self.default - self.winner > _CLEAR * self.deviation * (2 / self.seeds) ** 0.5
        return "clear of the noise" if clear else "within the noise"

    def row(self) -> list[str]:
        unit = self.default or 1.0
        noise = "" if self.deviation is None else f"{self.deviation / unit:.1%}"
        gain = f"{(self.default - self.winner) / unit:.1%}"
        scores = f"{self.default:.4f}", f"{self.winner:.4f}"
        return [*scores, gain, noise, str(self.seeds), self.verdict]


def gain_rows(ledger: Ledger) -> list[list[str]]:
    """A header, and a row for each cell whose default has completed."""
    gains = ((cell, Gain.of(ledger, cell)) for cell in ledger.definition.cells)
    rows = [[f"{cell.title} {cell.horizon}", *gain.row()] for cell, gain in gains if gain]
    title = f"Validation {ledger.objective.upper()}"
    return [[title, "Default", "Winner", "Gain", "Noise", "Seeds", "Verdict"], *rows]
