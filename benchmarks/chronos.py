"""Forecasts with no training on one core, beside Amazon's Chronos models.

CHRONOS_PYTHON names the interpreter of an environment with chronos-forecasting, which downloads the
models. Both sides go from a DataFrame to one of deciles, with the model already loaded.
"""

import os
import statistics
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.measuring import Tables, command, timed
from distdiff import Forecaster
from distdiff.runtime.threads import tune_process
from distdiff.sources.demo import synthetic_panel

_MODELS = "amazon/chronos-2", "amazon/chronos-bolt-tiny"
_STEPS, _HORIZON, _REPEATS = 512, 24, {1: 15, 1000: 1}  # by the number of series
_PROGRAM = """
import statistics, sys, time
import pandas as pd, torch
from chronos import BaseChronosPipeline
torch.set_num_threads(1)
name, path, horizon, repeats = sys.argv[1:]
model, frame = BaseChronosPipeline.from_pretrained(name, device_map="cpu"), pd.read_parquet(path)
columns = {"id_column": "unique_id", "timestamp_column": "ds", "target": "y"}
def seconds(rows):
    started = time.perf_counter()
    model.predict_df(rows, prediction_length=int(horizon), **columns)
    return time.perf_counter() - started
seconds(frame.head(100))
print(statistics.median(seconds(frame) for _ in range(int(repeats))))
"""


def _ours(frame: pd.DataFrame, repeats: int) -> float:
    predict = partial(
        Forecaster.pretrained(_HORIZON).predict, quantiles=[k / 10 for k in range(1, 10)]
    )
    predict(frame.head(100))
    return statistics.median(timed(partial(predict, frame)) for _ in range(repeats))


def run() -> Tables:
    if not (python := os.environ.get("CHRONOS_PYTHON")):
        raise SystemExit(__doc__)
    tune_process(1)
    rows = [[f"{_STEPS} hours in, {_HORIZON} out", "Model", "Seconds", "Times distdiff's"]]
    for series, repeats in _REPEATS.items():
        frame = synthetic_panel(_STEPS, series).to_frame()
        with tempfile.TemporaryDirectory() as folder:
            frame.to_parquet(path := Path(folder, "series.parquet"))
            times = {"distdiff": _ours(frame, repeats)}
            for name in _MODELS:
                arguments = "-c", _PROGRAM, name, path, _HORIZON, repeats
                times[name] = float(command(python, *arguments, OMP_NUM_THREADS="1"))
        rows += [
            [f"{series:,} series", name, f"{seconds:.3g}", f"{seconds / times['distdiff']:.2f}"]
            for name, seconds in times.items()
        ]
    return {"chronos": rows}
