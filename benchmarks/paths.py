"""Joint paths of many series on one core, beside a release's: their time, growth and memory."""

import json
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import Tables, command
from benchmarks.release import RELEASE, ROOT, unpacked

_ROUNDS = 2
_PROGRAM = """
import json, resource, sys, time, warnings
import numpy as np, pandas as pd
from distdiff import Forecaster
warnings.simplefilter("ignore")
noise = np.random.default_rng(0).normal(size=(2, 1000, int(sys.argv[1])))
values = 100 + noise[0] + 0.2 * noise[1].cumsum(0) + noise[0, :, :1]
frame = pd.DataFrame(values, pd.date_range("2022", periods=1000)).add_prefix("s")
model = Forecaster.pretrained(24, device="cpu", settings={"runtime.threads": 1})
model.totals(frame.iloc[:, :3])
started = time.perf_counter()
model.totals(frame, samples=200)
seconds = time.perf_counter() - started
print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]))
"""


def _measured(root: Path, series: int) -> list[float]:
    output = command(sys.executable, "-P", "-c", _PROGRAM, series, PYTHONPATH=str(root))
    return list(json.loads(output))


def run() -> Tables:
    with tempfile.TemporaryDirectory() as scratch:
        roots = unpacked(Path(scratch)), ROOT
        rounds = [[_measured(root, 1000) for root in roots] for _ in range(_ROUNDS)]
    then, now = (
        [statistics.mean(figures) for figures in zip(*own, strict=True)]
        for own in zip(*rounds, strict=True)
    )
    rows = (
        (f"1,000 series, {RELEASE}", then, then),
        ("1,000 series, now", now, then),
        ("10,000 series, now", _measured(ROOT, 10_000), now),
    )
    head = ["The total of 200 paths of 24 days", "Seconds", "Over the row above", "Peak GB"]
    cells = (
        [name, f"{own[0]:.1f}", f"{own[0] / above[0]:.2f}x" * (own is not above), f"{own[1]:.2f}"]
        for name, own, above in rows
    )
    return {"paths": [head, *cells]}
