"""Run a search as a user would."""

import tempfile
import time
from pathlib import Path

from benchmarks.measuring import DISTDIFF, command
from distdiff.tuning.ledger import Ledger


def search(*flags: object) -> tuple[Ledger, float]:
    """Its ledger, and the command's wall time."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        command(*DISTDIFF, "tune", "--horizons", 96, "--reruns", 0, "--out", folder, *flags)
        return Ledger.open(Path(folder)), time.perf_counter() - started
