"""The weights of a cell's good trials, kept for its ensemble. Only the driver writes them."""

import shutil
from pathlib import Path

from distdiff.errors import DistdiffError, warn
from distdiff.model.files import Parts, read_model, write_model
from distdiff.tuning.ledger import Cell, Ledger, Trial

_MOST_KEPT = 8


def place(ledger: Ledger, trial: Trial) -> Path:
    return ledger.folder / "members" / f"{trial.number:06d}"


def kept(ledger: Ledger, cell: Cell) -> list[Trial]:
    """The default first, then the best trial of each recipe, and then the best of the others."""
    own = (trial for trial in ledger.of(cell) if trial.status == "completed")
    ranked = sorted((t for t in own if t.weights == "kept"), key=ledger.value)
    leaders = {ledger.recipe(trial): trial.number for trial in reversed(ranked)}
    return sorted(ranked, key=lambda t: (t.origin != "default", t.number not in leaders.values()))


def _surplus(ledger: Ledger, cell: Cell) -> list[Trial]:
    """The portfolio's members are there to err differently, so their own scores do not count."""
    return [trial for trial in kept(ledger, cell) if trial.origin != "portfolio"][_MOST_KEPT:]


def keep(ledger: Ledger, trial: Trial, parts: Parts) -> None:
    """Add a completed trial's weights, and drop those that no longer earn their room."""
    write_model(parts, place(ledger, trial))
    trial.weights = "kept"
    for surplus in _surplus(ledger, ledger.cells[trial.cell]):
        surplus.weights = "none"
        ledger.save(surplus)
        shutil.rmtree(place(ledger, surplus), ignore_errors=True)


def reopen_lost(ledger: Ledger) -> None:
    """A trial whose weights are gone or damaged counts as interrupted, and so trains again."""
    for cell in ledger.definition.cells:
        for trial in kept(ledger, cell):
            try:
                read_model(place(ledger, trial))
            except DistdiffError as error:
                warn(
                    f"The weights of trial {trial.number} are lost, so it must train again. {error}"
                )
                trial.status, trial.reason = "interrupted", "Its weights were lost."
                trial.weights = "lost"
