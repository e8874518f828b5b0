"""Joint paths of many series on one core: their time, growth and memory."""

import json
import sys

from benchmarks.measuring import Tables, command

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


def run() -> Tables:
    table = [["The total of 200 paths of 24 days", "Seconds", "Peak GB"]]
    for series in (1000, 10_000):
        seconds, peak = json.loads(command(sys.executable, "-c", _PROGRAM, series))
        table.append([f"{series:,} series", f"{seconds:.1f}", f"{peak:.2f}"])
    return {"paths": table}
