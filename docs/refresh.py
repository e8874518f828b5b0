"""Fill the docs' generated parts: results, the reference, and the outputs of examples.

A part lies between `<!-- SOURCE -->` and `<!-- end -->`. Run `make docs` after a change.
"""

import re
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

import pandas as pd
import reference
from running import ROOT, with_outputs

from distdiff.display.tables import to_markdown
from distdiff.tuning.ledger import SEED, Ledger
from distdiff.tuning.table import hyperparameter_rows

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RUNNABLE = {ROOT / "README.md": ["forecast.png"], ROOT / "docs" / "tutorial.md": ["promotions.png"]}
"""Each with the pictures that it makes and shows."""
DUET = {"etth1": 0.352, "etth2": 0.270, "ettm1": 0.279, "weather": 0.146}
"""Its best test MSE over contexts at horizon 96, quoted."""
_PART = re.compile(r"<!-- (\S+) -->\n.*?<!-- end -->", re.DOTALL)


def _cell(table: str, row: str, column: str) -> str:
    lines = (ROOT / "results" / f"{table}.md").read_text().splitlines()
    header, *rows = (line.strip("| ").split(" | ") for line in lines if line.startswith("| "))
    return next(cells for cells in rows if cells[0] == row)[header.index(column)].split(" ±")[0]


def headline() -> str:
    five, sets = "Five benchmarks at horizon 96, MSE", "Eight competition sets, MASE"
    prices, updated = "Three electricity markets, MAE", "updated every 28 days, tracked"
    tasks, chronos = "26 tasks of fev-bench, SQL", "SQL / Chronos-2's"
    rows = [
        ["Data", "distdiff", "Against (quoted)", "Ratio of errors"],
        *(
            [five, f"{preset} preset", "the paper", _cell("main/ratios", preset, "MSE / paper's")]
            for preset in ("paper", "default")
        ),
        [tasks, "no training", "Chronos-2", _cell("tasks/ratios", "pretrained", chronos)],
        *(
            [sets, name, rival, _cell("sets/ratios", method, f"MASE / {rival}'s")]
            for method, name in (("fit", "fitted"), ("pretrained", "no training"))
            for rival in ("AutoETS", "TiRex")
        ),
        *(
            [
                prices,
                "from scratch, updated every 28 days",
                f"Lago's {rival}, refitted daily",
                _cell("prices/ratios", updated, f"MAE / {rival}'s"),
            ]
            for rival in ("LEAR", "DNN")
        ),
    ]
    return to_markdown(rows)


def hyperparameters() -> str:
    return to_markdown(hyperparameter_rows(Ledger.open(ROOT / "results" / "searches" / "table")))


def own_denoiser() -> str:
    return f"```python\n{(ROOT / 'examples' / 'own_denoiser.py').read_text()}```\n"


def _searches() -> dict[str, Ledger]:
    return {name: Ledger.open(ROOT / "results" / "searches" / name) for name in DUET}


def search_scores() -> str:
    """Each winner beside the default of the same seeds in the main study."""
    defaults = pd.read_csv(ROOT / "results" / "main" / "scores.csv").query("preset == 'default'")
    mse = defaults.set_index(["dataset", "horizon", "seed"])["mse"].sort_index()
    scores: dict[str, tuple[float, ...]] = {}
    for name, ledger in _searches().items():
        (cell,) = ledger.definition.cells
        finals = {t.settings[SEED]: t.test["mse"] for t in ledger.repeats(cell, "final") if t.test}
        default = mse[cell.title, cell.horizon][list(finals)].mean()
        scores[cell.title] = statistics.mean(finals.values()), default, DUET[name]
    scores["Geometric mean"] = tuple(
        map(statistics.geometric_mean, zip(*scores.values(), strict=True))
    )
    rows = [["Test MSE", "Winner", "Default", "Ratio", "DUET (quoted)", "Ratio"]]
    for title, (winner, default, duet) in scores.items():
        figures = winner, default, winner / default, duet, winner / duet
        rows.append([title, *(f"{figure:.3f}" for figure in figures)])
    return to_markdown(rows)


_OWN = headline, hyperparameters, own_denoiser, search_scores
_GENERATED = {
    f.__name__: f for f in (*_OWN, reference.settings, reference.python, reference.commands)
}


def refreshed(page: Path) -> str:
    def fill(match: re.Match[str]) -> str:
        content = (
            _GENERATED[match[1]]() if match[1] in _GENERATED else (ROOT / match[1]).read_text()
        )
        return f"<!-- {match[1]} -->\n{content}<!-- end -->"

    return _PART.sub(fill, page.read_text())


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(refreshed(path))
    for path, pictures in RUNNABLE.items() if "--examples" in sys.argv else ():
        with tempfile.TemporaryDirectory() as folder:
            path.write_text(with_outputs(path.read_text(), Path(folder)))
            for picture in pictures:
                shutil.copy(Path(folder, picture), ROOT / "docs")
