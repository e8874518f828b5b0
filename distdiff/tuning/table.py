"""What a search leaves to read: `trials.csv`, the best configs, the table and each model's gain."""

import statistics
from collections.abc import Callable
from typing import Any

from distdiff.config import dump_config
from distdiff.config.loading import settings_of
from distdiff.display.tables import SUFFIXES, render, to_csv
from distdiff.storage import write_atomically
from distdiff.tuning.ledger import FAILURES, SEED, Cell, Delivery, Ledger, Trial

MISSING = "–"
COLUMNS = {
    "model.dropout": "Dropout",
    "model.encoder_layers": "Encoder",
    "model.decoder_layers": "Decoder",
    "diffusion.p": "p",
    "diffusion.schedule": "Schedule",
}
_TEST_SCORES = ("mse", "mae", "crps")


def spell(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value).lower()


def braced(entries: list[str]) -> str:
    """One entry per horizon, as the paper lists them."""
    return "{" + ",".join(entries) + "}"


def hyperparameter_rows(ledger: Ledger) -> list[list[str]]:
    """A row per data set. A cell with no completed trial is marked as missing."""

    def setting(key: str) -> Callable[[Cell], str]:
        def entry(cell: Cell) -> str:
            winner = ledger.winner(cell)
            return (
                spell(settings_of(ledger.config(winner)).get(key, MISSING)) if winner else MISSING
            )

        return entry

    def test_score(name: str) -> Callable[[Cell], str]:
        def entry(cell: Cell) -> str:
            scores = [trial.test[name] for trial in ledger.repeats(cell, "final") if trial.test]
            if len(scores) < ledger.definition.seeds:
                return MISSING
            spread = f"±{statistics.stdev(scores):.3f}" if len(scores) > 1 else ""
            return f"{statistics.mean(scores):.3f}{spread}"

        return entry

    titles = COLUMNS | {key: key for key in ledger.space.entries if key not in COLUMNS}
    columns = {"Horizons": lambda cell: str(cell.horizon)}
    columns |= {title: setting(key) for key, title in titles.items()}
    if ledger.definition.seeds:
        columns |= {f"Test {name.upper()}": test_score(name) for name in _TEST_SCORES}
    by_title: dict[str, list[Cell]] = {}
    for cell in ledger.definition.cells:
        by_title.setdefault(cell.title, []).append(cell)
    rows = [
        [title, *(braced([entry(cell) for cell in cells]) for entry in columns.values())]
        for title, cells in by_title.items()
    ]
    return [["Dataset", *columns], *rows]


def _trial_row(ledger: Ledger, trial: Trial) -> dict[str, Any]:
    cell, sound = ledger.cells[trial.cell], trial.status not in FAILURES
    best = ledger.best_epoch(trial) if trial.history and sound else {}
    values = settings_of(cell.base) | trial.settings | trial.resolved
    applied = {dimension.key for dimension in ledger.space.dimensions if dimension.applies(values)}
    row = {"trial": trial.number, "dataset": cell.dataset, "horizon": cell.horizon}
    row |= {"origin": trial.origin, "status": trial.status}
    row |= {key: values.get(key, "") if key in applied else "" for key in ledger.space.entries}
    row |= {
        f"validation_{n}": best.get(f"validation_{n}", "") for n in ("mse", "mae", ledger.objective)
    }
    if sound and (best or trial.early is not None):
        best = best | {ledger.score: ledger.value(trial)}
    row[ledger.score] = best.get(ledger.score, "")
    row |= {"t_delta": int(best.get("t_delta", 0)) or "", "epochs": len(trial.history)}
    row["seed"] = trial.settings.get(SEED, cell.base.training.seed)
    if ledger.definition.seeds or any(other.origin == "final" for other in ledger.trials):
        row |= {f"test_{name}": (trial.test or {}).get(name, "") for name in _TEST_SCORES}
    return row | {"core_seconds": round(trial.core_seconds, 1), "reason": trial.reason}


def write_tables(ledger: Ledger) -> None:
    records = [_trial_row(ledger, trial) for trial in ledger.trials]
    header = list(records[0]) if records else ["trial", "dataset", "horizon", "origin", "status"]
    lines = [[str(value) for value in record.values()] for record in records]
    write_atomically(ledger.folder / "trials.csv", to_csv([header, *lines]))
    rows = hyperparameter_rows(ledger)
    for form, suffix in SUFFIXES.items():
        write_atomically(ledger.folder / f"table{suffix}", render(rows, form))
    if len(gains := gain_rows(ledger)) > 1:
        write_atomically(ledger.folder / "gains.md", render(gains, "markdown"))
    for cell in ledger.definition.cells:
        if winner := ledger.winner(cell):
            path = ledger.folder / "best" / f"{cell.name}.yaml"
            write_atomically(path, dump_config(ledger.config(winner)))


_LEAST_GAIN = 0.005  # averaging any two networks gains a little


def verdict(gain: tuple[float, float] | None) -> str:
    if gain is None:
        return "too little to tell"
    return "better" if gain[0] - gain[1] > _LEAST_GAIN else "no clear gain"


def _row(delivery: Delivery) -> list[str]:
    gain = f"{delivery.gain[0]:.1%} ± {delivery.gain[1]:.1%}" if delivery.gain else ""
    trials = ", ".join(map(str, delivery.trials))
    return [trials, f"{delivery.cost:.1f}x", gain, verdict(delivery.gain)]


def gain_rows(ledger: Ledger) -> list[list[str]]:
    """A header, and a row for each cell that has a model."""
    cells = ledger.definition.cells
    rows = [[f"{c.title} {c.horizon}", *_row(c.delivery)] for c in cells if c.delivery]
    gain = f"Gain in {ledger.objective.upper()}"
    return [["Model", "Trials", "Forecast's cost", gain, "Verdict"], *rows]
