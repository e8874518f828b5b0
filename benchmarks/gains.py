"""What a timed search gains on each data set, with a portfolio that the other sets have chosen.

Its records go to `results/searches/`, and `docs/refresh.py` makes the table of them.
"""

import shutil
import tempfile
from pathlib import Path

import yaml

from benchmarks.measuring import DISTDIFF, Tables, command
from benchmarks.portfolio import CANDIDATES, chosen_without
from distdiff.config.files import read_yaml, shipped
from distdiff.storage import write_atomically
from distdiff.tuning.ledger import Ledger
from distdiff.tuning.members import kept, place

FOLDER = Path("results/searches")
MINUTES = {"etth1": 9, "etth2": 9, "ettm1": 18, "weather": 18}


def measure(dataset: str, scratch: Path) -> None:
    space, out, records = scratch / "space.yaml", scratch / "search", FOLDER / dataset
    portfolio = [CANDIDATES[name] for name in chosen_without(dataset)]
    wide = read_yaml(shipped("search_spaces/wide.yaml"))
    write_atomically(space, yaml.safe_dump(wide | {"portfolio": portfolio}, sort_keys=False))

    def score(name: str, model: Path) -> None:
        scores = command(*DISTDIFF, "evaluate", model, "--stride", 5, "--json")
        write_atomically(records / f"{name}.json", scores)

    flags = ["--dataset", dataset, "--horizons", 96, "--space", space, "--trials", 200]
    for name, thirds in ("third", 1), ("whole", 2):
        budget = ["--reruns", 0, "--time-budget", f"{MINUTES[dataset] * thirds // 3}m"]
        command(*DISTDIFF, "tune", *flags, *budget, "--resume", "--out", out)
        score(name, out / "models" / f"{dataset}_96")
    ledger = Ledger.open(out)
    trials = kept(ledger, ledger.definition.cells[0])
    score("default", place(ledger, trials[0]))
    score("winner", place(ledger, min(trials, key=ledger.value)))
    for name in ("gains.md", "trials.csv"):
        shutil.copyfile(out / name, records / name)


def run() -> Tables:
    for dataset in MINUTES:
        with tempfile.TemporaryDirectory() as scratch:
            measure(dataset, Path(scratch))
    return {}
