"""Two short two-rank trials on a generated file of Electricity's shape, to the table."""

import tempfile
from pathlib import Path

from benchmarks.generated import write_lookalike
from benchmarks.measuring import Tables
from benchmarks.searching import search


def run() -> Tables:
    with tempfile.TemporaryDirectory() as folder:
        write_lookalike("electricity", Path(folder))
        flags = ["--trials", 2, "--workers-per-trial", 2, "--max-steps", 60, "--no-prune"]
        ledger, seconds = search("--dataset", "electricity", *flags, DISTDIFF_DATA=folder)
    row = [", ".join(trial.status for trial in ledger.trials), f"{seconds:.0f}"]
    return {"electricity": [["Two-rank trials of 60 steps", "Seconds"], row]}
