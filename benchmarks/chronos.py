"""Forecasts with no training on one core, beside Amazon's Chronos models.

CHRONOS_PYTHON names the interpreter of an environment with chronos-forecasting, which downloads the
models. Both sides go from a DataFrame to one of deciles, with the model already loaded.
"""

import os
import statistics
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks.measuring import Tables, ratio, timed, waiting
from distdiff import Forecaster
from distdiff.runtime.threads import tune_process
from distdiff.sources.demo import synthetic_panel

_MODELS = "amazon/chronos-2", "amazon/chronos-bolt-tiny"
_STEPS, _HORIZON = 512, 24
_ROUNDS = {1: (21, 10), 1000: (1, 1)}  # by the number of series, with the forecasts of each round
_PROGRAM = """
import sys
import pandas as pd, torch
from chronos import BaseChronosPipeline
torch.set_num_threads(1)
name, path, horizon = sys.argv[1:]
model, frame = BaseChronosPipeline.from_pretrained(name, device_map="cpu"), pd.read_parquet(path)
columns = {"id_column": "unique_id", "timestamp_column": "ds", "target": "y"}
model.predict_df(frame.head(100), prediction_length=int(horizon), **columns)
print(flush=True)
for _ in sys.stdin:
    model.predict_df(frame, prediction_length=int(horizon), **columns)
    print(flush=True)
"""


def run() -> Tables:
    if not (python := os.environ.get("CHRONOS_PYTHON")):
        raise SystemExit(__doc__)
    tune_process(1)
    ours = partial(
        Forecaster.pretrained(_HORIZON).predict, quantiles=[k / 10 for k in range(1, 10)]
    )
    rows = [[f"{_STEPS} hours in, {_HORIZON} out", "Model", "Seconds", "Over distdiff's"]]
    for series, (rounds, repeats) in _ROUNDS.items():
        frame = synthetic_panel(_STEPS, series).to_frame()
        ours(frame.head(100))
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            frame.to_parquet(path := Path(folder, "series.parquet"))
            works: dict[str, Callable[[], object]] = {"distdiff": partial(ours, frame)}
            for name in _MODELS:
                rival = waiting(python, "-c", _PROGRAM, name, path, _HORIZON, OMP_NUM_THREADS="1")
                works[name] = partial(stack.enter_context(rival), 0)
            turns = [[timed(work, repeats) for work in works.values()] for _ in range(rounds)]
        times = dict(zip(works, zip(*turns, strict=True), strict=True))
        for name, own in times.items():
            over = "" if name == "distdiff" else ratio(own, times["distdiff"])
            rows.append([f"{series:,} series", name, f"{statistics.median(own):.3g}", over])
    return {"chronos": rows}
