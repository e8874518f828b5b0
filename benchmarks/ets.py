"""M3 monthly on one core, against statsforecast's AutoETS.

statsforecast needs pandas 2, so STATSFORECAST_PYTHON names the interpreter of its own environment.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import Tables, command, timed
from distdiff import Forecaster
from distdiff.config import build_config
from distdiff.forecast.held_back import Window, read_file
from distdiff.runtime.threads import tune_process
from distdiff.studies.spec import Study

_PROGRAM = """
import sys, time, warnings
import numpy as np
from statsforecast.models import AutoETS
warnings.simplefilter("ignore")
series = list(np.load(sys.argv[1]).values())
AutoETS(season_length=12).forecast(series[0], 18, level=[80])
started = time.perf_counter()
for values in series:
    AutoETS(season_length=12).forecast(values, 18, level=[80])
print(time.perf_counter() - started)
"""


def run() -> Tables:
    if not (python := os.environ.get("STATSFORECAST_PYTHON")):
        raise SystemExit(__doc__)
    file = Study.read("sets").files["m3_monthly"]
    past = Window.of(read_file(file, build_config(file.settings)), 18, 18, file.season).past
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "series.npz"), *map(past.series, range(len(past))))
        theirs = float(command(python, "-c", _PROGRAM, path, OMP_NUM_THREADS="1"))
    tune_process(1)
    frame = past.to_frame()
    times = {
        "AutoETS": theirs,
        "pretrained and predict": timed(lambda: Forecaster.pretrained(18).predict(frame)),
        "fit and predict": timed(lambda: Forecaster(18).fit(frame).predict(frame)),
    }
    rows = [[name, f"{seconds:.1f}", f"{theirs / seconds:.1f}x"] for name, seconds in times.items()]
    return {"ets": [["M3 monthly, one core", "Seconds", "Speed-up"], *rows]}
