"""Many short series: a fit of 20 steps, which is nearly all set-up, and `predict`.

The other side is the release of format 1, taken from this clone's history.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import Tables, command

RELEASE = "7a302fa"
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


def _times(root: Path, settings: dict[str, str]) -> list[float]:
    return json.loads(
        command(sys.executable, "-P", "-c", _PROGRAM, json.dumps(settings), PYTHONPATH=str(root))
    )


def run() -> Tables:
    root = Path(__file__).resolve().parents[1]
    with tempfile.TemporaryDirectory() as folder:
        command("git", "-C", root, "archive", "--output", Path(folder, "release.zip"), RELEASE)
        shutil.unpack_archive(Path(folder, "release.zip"), folder)
        before = _times(Path(folder), {})
    table = [["50,000 series of 120 steps", "fit, s", "Speed-up", "predict, s", "Speed-up"]]
    for name, times in (
        (f"Release {RELEASE}", before),
        ("From scratch", _times(root, {"model.prior": "none"})),
        ("From the prior", _times(root, {})),
    ):
        pairs = (
            (f"{now:.1f}", f"{then / now:.1f}x") for then, now in zip(before, times, strict=True)
        )
        table.append([name, *(cell for pair in pairs for cell in pair)])
    return {"series": table}
