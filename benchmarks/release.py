"""Training steps and forecasts on one core, beside those of a release from this clone's history."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import Tables, command, milliseconds, ratio

RELEASE, _ROUNDS = "f3448ef", 5
_RECIPES = {
    "default": {},
    "paper": {"preset": "paper"},
    "from the prior": {"model.prior": "synthetic-2", "data.horizon": 24},
}
# Both releases forecast with the same stored models, which the older one writes.
_PROGRAM = """
import json, pathlib, statistics, sys, time, warnings
from distdiff import Forecaster
from distdiff.config import build_config
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.threads import tune_process
from distdiff.sources import load_panel
from distdiff.training.trainer import Trainer
warnings.simplefilter("ignore")
tune_process(1)

def median_seconds(work):
    ends = [time.perf_counter()]
    while len(ends) < 10 or ends[-1] - ends[3] < 2:
        work(len(ends))
        ends.append(time.perf_counter())
    return statistics.median(b - a for a, b in zip(ends[3:], ends[4:]))

medians = []
for number, settings in enumerate(json.loads(sys.argv[1])):
    config = build_config({"data.dataset": "etth1"}, settings)
    panel, folder = load_panel(config), pathlib.Path(sys.argv[2], str(number))
    trainer, recent = Trainer(config, panel, Ranks(config.runtime)), panel.tail(3000)
    if not folder.exists():
        own = settings | {"model.prior": trainer.config.model.prior, "data.longest_context": 192}
        Forecaster(max_steps=20, settings=own).fit(recent).save(folder)
    model = Forecaster.load(folder)
    medians.append(median_seconds(lambda step: trainer.stepper(step % 100, 350)))
    medians.append(median_seconds(lambda _: model.predict(recent)))
print(json.dumps(medians))
"""


def _seconds(root: Path, models: Path) -> list[float]:
    program = sys.executable, "-P", "-c", _PROGRAM, json.dumps(list(_RECIPES.values())), models
    return json.loads(command(*program, PYTHONPATH=str(root), ACCELERATE_USE_CPU="1"))


def run() -> Tables:
    root = Path(__file__).resolve().parents[1]
    with tempfile.TemporaryDirectory() as scratch:
        archive, old, models = (Path(scratch, name) for name in ("release.zip", "old", "models"))
        command("git", "-C", root, "archive", "--output", archive, RELEASE)
        shutil.unpack_archive(archive, old)
        rounds = [(_seconds(old, models), _seconds(root, models)) for _ in range(_ROUNDS)]
    table = [["On ETTh1", f"{RELEASE}, ms", "Now, ms", "Speed-up"]]
    names = [f"{work}, {recipe}" for recipe in _RECIPES for work in ("A step", "predict")]
    for index, name in enumerate(names):
        then, now = ([pair[side][index] for pair in rounds] for side in (0, 1))
        table.append([name, milliseconds(then), milliseconds(now), ratio(then, now)])
    return {"release": table}
