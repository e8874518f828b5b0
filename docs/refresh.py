"""Fill the docs' generated parts: results, the reference, and the outputs of examples.

A part lies between `<!-- SOURCE -->` and `<!-- end -->`. Run `make docs` after a change.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
import reference
from running import ROOT, with_outputs

from distdiff.display.tables import to_markdown

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RUNNABLE = {ROOT / "README.md": ["forecast.png"], ROOT / "docs" / "tutorial.md": ["promotions.png"]}
"""Each with the pictures that it makes and shows."""
_PART = re.compile(r"<!-- (\S+) -->\n.*?<!-- end -->", re.DOTALL)


def _cell(table: str, row: str, column: str) -> str:
    cells = pd.read_csv(ROOT / "results" / f"{table}.csv", dtype=str, index_col=0)
    return str(cells.loc[row, column]).split(" ±")[0]


def headline() -> str:
    sets, prices = "Eight competition sets, MASE", "Three electricity markets, MAE"
    rows = [
        ["Data", "distdiff", "Against (quoted)", "Ratio of errors"],
        *(
            [sets, name, rival, _cell("sets/ratios", method, f"MASE / {rival}'s")]
            for method, name in (("fit", "fitted"), ("pretrained", "no training"))
            for rival in ("AutoETS", "TiRex")
        ),
        [
            "Five benchmarks at horizon 96, MSE",
            "fitted",
            "the paper",
            _cell("main/ratios", "96", "MSE / paper's"),
        ],
        [
            prices,
            "covariates, updated every 28 days",
            "LEAR, refitted daily",
            _cell("prices/ratios", "updated every 28 days, tracked", "MAE / LEAR's"),
        ],
    ]
    return to_markdown(rows)


_GENERATED = {
    f.__name__: f for f in (headline, reference.settings, reference.python, reference.commands)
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
