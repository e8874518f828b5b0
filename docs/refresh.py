"""Fill the docs' generated parts: results, the reference, and the outputs of examples.

A part lies between `<!-- SOURCE -->` and `<!-- end -->`. Run `make docs` after a change.
"""

import json
import math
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
PAPER_ON_ETTH1 = 0.365
"""Its test MSE at horizon 96, quoted."""
SEARCHES = ROOT / "results" / "searches"
PAPER_SEARCH = SEARCHES / "table_96"
_PART = re.compile(r"<!-- (\S+) -->\n.*?<!-- end -->", re.DOTALL)


def _cell(table: str, row: str, column: str) -> str:
    lines = (ROOT / "results" / f"{table}.md").read_text().splitlines()
    header, *rows = (line.strip("| ").split(" | ") for line in lines if line.startswith("| "))
    return next(cells for cells in rows if cells[0] == row)[header.index(column)].split(" ±")[0]


def _figures(corner: str, frame: pd.DataFrame) -> str:
    rows = [[name, *(f"{figure:.3f}" for figure in row)] for name, row in frame.iterrows()]
    return to_markdown([[corner, *frame], *rows])


def headline() -> str:
    studies = (
        ("26 tasks of fev-bench, SQL", "Chronos-2", "tasks/ratios", "SQL / Chronos-2's"),
        ("Eight competition sets, MASE", "TiRex", "sets/ratios", "MASE / TiRex's"),
    )
    rows = [
        [data, rival, *(_cell(table, method, column) for method in ("fit", "pretrained"))]
        for data, rival, table, column in studies
    ]
    return to_markdown([["Data", "Against (quoted)", "Fitted", "No training"], *rows])


def hyperparameters() -> str:
    return to_markdown(hyperparameter_rows(Ledger.open(PAPER_SEARCH)))


def hyperparameter_scores() -> str:
    """The search's own validation scores, and what `evaluate --json` said of its models."""
    ledger = Ledger.open(PAPER_SEARCH)
    means = [statistics.mean(scores) for _, scores in ledger.standings(ledger.definition.cells[0])]
    tests = {
        name: json.loads((PAPER_SEARCH / "test" / f"96_{name}.json").read_text())["mse"]
        for name in ("paper", "winner", "whole")
    }
    table = {
        "The paper's setting": [means[0], tests["paper"]],
        "The winner": [min(means), tests["winner"]],
        "The ensemble": [math.nan, tests["whole"]],
        "The paper (quoted)": [math.nan, PAPER_ON_ETTH1],
    }
    return _figures("MSE", pd.DataFrame(table, ["Validation", "Test"])).replace("nan", "–")


def search_scores() -> str:
    """What `evaluate --json` said of each search's models, beside its default trial."""
    table = {}
    for title, duet in DUET.items():
        third, whole, winner, own = (
            json.loads((SEARCHES / title.lower() / f"{name}.json").read_text())
            for name in ("third", "whole", "winner", "default")
        )
        table[title] = {
            "MSE": whole["mse"],
            "Over the default trial's": whole["mse"] / own["mse"],
            "The same after a third of the time": third["mse"] / own["mse"],
            "The same for the best trial alone": winner["mse"] / own["mse"],
            "Over DUET's (quoted)": whole["mse"] / duet,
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
