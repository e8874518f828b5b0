"""Many short series: a fit of 20 steps, which is nearly all set-up, and `predict`."""

import json
import sys

from benchmarks.measuring import Tables, command

_PROGRAM = """
import json, sys, time, warnings
import numpy as np, pandas as pd
from distdiff import Forecaster
warnings.simplefilter("ignore")
count, length = 50_000, 120
frame = pd.DataFrame({
    "unique_id": np.repeat([f"s{i}" for i in range(count)], length),
    "ds": np.tile(pd.date_range("2010", periods=length, freq="MS"), count),
    "y": np.random.default_rng(0).normal(size=(count, length)).cumsum(1).ravel() + 100,
})
model, times = Forecaster(12, max_steps=20, settings=json.loads(sys.argv[1])), []
for call in (model.fit, model.predict):
    started = time.perf_counter()
    call(frame)
    times.append(time.perf_counter() - started)
print(json.dumps(times))
"""


def run() -> Tables:
    table = [["50,000 series of 120 steps", "fit, s", "predict, s"]]
    for name, settings in (
        ("From scratch", {"model.prior": "none"}),
        ("From the prior", {"model.prior": "synthetic-3"}),
    ):
        times = json.loads(command(sys.executable, "-c", _PROGRAM, json.dumps(settings)))
        table.append([name, *(f"{seconds:.1f}" for seconds in times)])
    return {"series": table}
