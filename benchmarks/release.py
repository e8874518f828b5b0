"""Training steps on one core, beside those of the last release, from this clone's history."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import Tables, command, milliseconds, ratio

RELEASE, _ROUNDS = "888f2fb", 5
_PRIOR = {"model.prior": "synthetic-1", "data.horizon": 24}  # the one that both have
_WORK = {
    "Default, ETTh1 at horizon 96": {"data.dataset": "etth1"},
    "From the prior, ETTh1 at horizon 24": _PRIOR | {"data.dataset": "etth1"},
    "From the prior, hourly with its own context": _PRIOR | {"data.dataset": "demo"},
}
_PROGRAM = """
import json, statistics, sys, time
from distdiff.config import build_config
from distdiff.runtime.threads import tune_process
from distdiff.training.run import Ranks, Trainer, load_panel
tune_process(1)
medians = []
for config in map(build_config, json.loads(sys.argv[1])):
    trainer, ends = Trainer(config, load_panel(config), Ranks(config.runtime)), []
    for step in range(35):
        trainer.stepper(step, 350)
        ends.append(time.perf_counter())
    medians.append(statistics.median(b - a for a, b in zip(ends[4:], ends[5:])))
print(json.dumps(medians))
"""


def _seconds(root: Path) -> list[float]:
    program = sys.executable, "-P", "-c", _PROGRAM, json.dumps(list(_WORK.values()))
    return json.loads(command(*program, PYTHONPATH=str(root), ACCELERATE_USE_CPU="1"))


def run() -> Tables:
    root = Path(__file__).resolve().parents[1]
    with tempfile.TemporaryDirectory() as folder:
        command("git", "-C", root, "archive", "--output", Path(folder, "release.zip"), RELEASE)
        shutil.unpack_archive(Path(folder, "release.zip"), folder)
        rounds = [(_seconds(Path(folder)), _seconds(root)) for _ in range(_ROUNDS)]
    table = [["Step", f"{RELEASE}, ms", "Now, ms", "Speed-up"]]
    for index, name in enumerate(_WORK):
        then, now = ([pair[side][index] for pair in rounds] for side in (0, 1))
        table.append([name, milliseconds(then), milliseconds(now), ratio(then, now)])
    return {"release": table}
