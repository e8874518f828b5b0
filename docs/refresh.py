"""Fill the docs' generated parts: results, the reference, and the outputs of examples.

A part lies between `<!-- SOURCE -->` and `<!-- end -->`. Run `make docs` after a change.
"""

import json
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
from distdiff.tuning.ledger import Ledger
from distdiff.tuning.table import hyperparameter_rows

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RUNNABLE = {
    ROOT / "README.md": ["forecast.png"],
    ROOT / "docs" / "tutorial.md": [
        "promotions.png",
        "explanation.png",
        "scenario.png",
        "incident.png",
    ],
    ROOT / "docs" / "claims.md": [],
}
"""Each with the pictures that it makes and shows."""
DUET = {"ETTh1": 0.352, "ETTh2": 0.270, "ETTm1": 0.279, "Weather": 0.146}
"""Its best test MSE over contexts at horizon 96, quoted."""
PAPER_ON_ETTH1 = {96: 0.365, 192: 0.418, 336: 0.452, 720: 0.468}
"""Its test MSE by horizon, quoted."""
SEARCHES = ROOT / "results" / "searches"
PAPER_SEARCHES = {"f3448ef": SEARCHES / "table", "now": SEARCHES / "table_96"}
"""By the release that ran them."""
_PART = re.compile(r"<!-- (\S+) -->\n.*?<!-- end -->", re.DOTALL)


def _cell(table: str, row: str, column: str) -> str:
    lines = (ROOT / "results" / f"{table}.md").read_text().splitlines()
    header, *rows = (line.strip("| ").split(" | ") for line in lines if line.startswith("| "))
    return next(cells for cells in rows if cells[0] == row)[header.index(column)].split(" ±")[0]


def _figures(corner: str, frame: pd.DataFrame) -> str:
    rows = [[name, *(f"{figure:.3f}" for figure in row)] for name, row in frame.iterrows()]
    return to_markdown([[corner, *frame], *rows])


def headline() -> str:
    five, sets = "Five benchmarks at horizon 96, MSE", "Eight competition sets, MASE"
    prices, updated = "Three electricity markets, MAE", "updated every 28 days, tracked"
    tasks, chronos = "26 tasks of fev-bench, SQL", "SQL / Chronos-2's"
    methods = ("fit", "fitted"), ("pretrained", "no training")
    rows = [
        ["Data", "distdiff", "Against (quoted)", "Ratio of errors"],
        *(
            [five, f"{preset} preset", "the paper", _cell(ratios, preset, "MSE / paper's")]
            for preset, ratios in (("paper", "headline/ratios"), ("default", "main/ratios"))
        ),
        *(
            [tasks, name, "Chronos-2", _cell("tasks/ratios", method, chronos)]
            for method, name in methods
        ),
        *(
            [sets, name, "TiRex", _cell("sets/ratios", method, "MASE / TiRex's")]
            for method, name in methods
        ),
        *(
            [
                prices,
                "fitted, updated every 28 days",
                f"Lago's {rival}, refitted daily",
                _cell("prices/ratios", updated, f"MAE / {rival}'s"),
            ]
            for rival in ("LEAR", "DNN")
        ),
    ]
    return to_markdown(rows)


def hyperparameters() -> str:
    rows = []
    for release, folder in PAPER_SEARCHES.items():
        header, row = hyperparameter_rows(Ledger.open(folder))
        rows.append([*row, release])
    return to_markdown([[*header, "Release"], *rows])


def hyperparameter_scores() -> str:
    """Each search's own validation scores, and what `evaluate --json` said of its models."""
    ledgers, table = {name: Ledger.open(folder) for name, folder in PAPER_SEARCHES.items()}, {}
    cells = ((name, one, cell) for name, one in ledgers.items() for cell in one.definition.cells)
    for release, ledger, cell in cells:
        means = [statistics.mean(scores) for _, scores in ledger.standings(cell)]
        paper, winner, whole = (
            json.loads((ledger.folder / "test" / f"{cell.horizon}_{name}.json").read_text())["mse"]
            for name in ("paper", "winner", "whole")
        )
        table[f"{cell.horizon}, {release}"] = {
            "Validation, the paper's setting": means[0],
            "Validation, the winner": min(means),
            "Test, the paper's setting": paper,
            "Test, the winner": winner,
            "Test, the search's ensemble": whole,
            "Test, the paper (quoted)": PAPER_ON_ETTH1[cell.horizon],
        }
    return _figures("MSE at horizon", pd.DataFrame(table))


def search_scores() -> str:
    """What `evaluate --json` said of each search's models, beside the main study's default."""
    main = pd.read_csv(ROOT / "results" / "main" / "scores.csv").query("preset == 'default'")
    default = main.groupby("dataset")[["mse", "crps"]].mean()
    table = {}
    for title, duet in DUET.items():
        third, whole, winner, own = (
            json.loads((SEARCHES / title.lower() / f"{name}.json").read_text())
            for name in ("third", "whole", "winner", "default")
        )
        mse, crps = default.loc[title]
        table[title] = {
            "MSE": whole["mse"],
            "Over the default's": whole["mse"] / mse,
            "Over its own default trial's": whole["mse"] / own["mse"],
            "Over DUET's (quoted)": whole["mse"] / duet,
            "CRPS over the default's": whole["crps"] / crps,
            "Best trial's MSE over the default's": winner["mse"] / mse,
            "MSE over the default's, after a third": third["mse"] / mse,
        }
    frame = pd.DataFrame(table)
    frame["Geometric mean"] = frame.apply(statistics.geometric_mean, axis=1)
    return _figures("Test", frame)


_OWN = headline, hyperparameters, hyperparameter_scores, search_scores
_GENERATED = {
    f.__name__: f
    for f in (*_OWN, reference.settings, reference.python, reference.own_parts, reference.commands)
}


def refreshed(page: Path) -> str:
    def fill(match: re.Match[str]) -> str:
        content = (
            _GENERATED[match[1]]() if match[1] in _GENERATED else (ROOT / match[1]).read_text()
        )
        if language := {".py": "python", ".yaml": "yaml"}.get(Path(match[1]).suffix):
            content = f"```{language}\n{content}```\n"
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
