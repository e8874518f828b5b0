"""The weights of a cell's good trials, kept for its ensemble. Only the driver writes them."""

import shutil
from pathlib import Path

from distdiff.forecasting.stored import RECORD, Parts, save_parts
from distdiff.tuning.ledger import Cell, Ledger, Trial

_MOST_KEPT = 8


def place(ledger: Ledger, trial: Trial) -> Path:
    return ledger.folder / "members" / f"{trial.number:06d}"


def kept(ledger: Ledger, cell: Cell) -> list[Trial]:
    """The default first, then the best trial of each recipe, and then the best of the others."""
    own = (t for t in ledger.trials if t.cell == cell.name and t.status == "completed")
    ranked = sorted((t for t in own if (place(ledger, t) / RECORD).is_file()), key=ledger.value)
    leaders = {ledger.recipe(trial): trial.number for trial in reversed(ranked)}
    return sorted(ranked, key=lambda t: (t.origin != "default", t.number not in leaders.values()))


def keep(ledger: Ledger, trial: Trial, parts: Parts) -> None:
    """Add a completed trial's weights, and drop those that no longer earn their room."""
    save_parts(parts, place(ledger, trial))
    for surplus in kept(ledger, ledger.cells[trial.cell])[_MOST_KEPT:]:
        shutil.rmtree(place(ledger, surplus))
