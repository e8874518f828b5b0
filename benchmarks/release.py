"""Training steps and forecasts on one core, beside those of a release from this clone's history."""

import json
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from benchmarks.measuring import Tables, command, interleaved, milliseconds, ratio, waiting

RELEASE, _ROUNDS = "f3448ef", 21
ROOT = Path(__file__).resolve().parents[1]
_RECIPES = {
    "default": {},
    "paper": {"preset": "paper"},
    "from the prior": {"model.prior": "synthetic-2", "data.horizon": 24},
}
# Each release waits in a process of its own, and does the work whose number it is sent. Both
# forecast with the same stored models, which the older one writes.
_PROGRAM = """
import itertools, json, pathlib, sys, warnings
from distdiff import Forecaster
from distdiff.config import build_config
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.threads import tune_process
from distdiff.sources import load_panel
from distdiff.training.trainer import Trainer
warnings.simplefilter("ignore")
tune_process(1)

def works_of(settings, folder):
    config, steps = build_config({"data.dataset": "etth1"}, settings), itertools.cycle(range(100))
    panel = load_panel(config)
    trainer, recent = Trainer(config, panel, Ranks(config.runtime)), panel.tail(3000)
    if not folder.exists():
        own = settings | {"model.prior": trainer.config.model.prior, "data.longest_context": 192}
        Forecaster(max_steps=20, settings=own).fit(recent).save(folder)
    model = Forecaster.load(folder)
    return lambda: trainer.stepper(next(steps), 350), lambda: model.predict(recent)

works = []
for number, settings in enumerate(json.loads(sys.argv[1])):
    works += works_of(settings, pathlib.Path(sys.argv[2], str(number)))
for work in 3 * works:
    work()
print(flush=True)
for line in sys.stdin:
    works[int(line)]()
    print(flush=True)
"""


def _worker(root: Path, models: Path) -> AbstractContextManager[Callable[[int], None]]:
    program = sys.executable, "-P", "-c", _PROGRAM, json.dumps(list(_RECIPES.values())), models
    return waiting(*program, PYTHONPATH=str(root), ACCELERATE_USE_CPU="1")


def unpacked(scratch: Path, release: str = RELEASE) -> Path:
    """The release's files, from this clone's history."""
    command("git", "-C", ROOT, "archive", "--output", archive := scratch / "release.zip", release)
    shutil.unpack_archive(archive, scratch / "release")
    return scratch / "release"


def run() -> Tables:
    names = [f"{work}, {recipe}" for recipe in _RECIPES for work in ("A step", "predict")]
    table = [["On ETTh1", f"{RELEASE}, ms", "Now, ms", "Speed-up"]]
    with tempfile.TemporaryDirectory() as scratch:
        old, models = unpacked(Path(scratch)), Path(scratch, "models")
        with _worker(old, models) as released, _worker(ROOT, models) as current:
            for number, name in enumerate(names):
                works = {"then": partial(released, number), "now": partial(current, number)}
                then, now = interleaved(works, _ROUNDS, least_seconds=0.2).values()
                table.append([name, milliseconds(then), milliseconds(now), ratio(then, now)])
    return {"release": table}
