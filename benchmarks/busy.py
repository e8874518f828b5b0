"""Training beside as many busy processes as there are cores, and what that costs when idle."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from benchmarks.measuring import DISTDIFF, Tables, command, ratio, timed
from distdiff.runtime.threads import usable_cores

_ROUNDS, _STEPS = 2, 100
_SPINNING = {"GOMP_SPINCOUNT": "300000"}  # the default of GNU's OpenMP
_BRIEF = {"GOMP_SPINCOUNT": "2000"}  # what the command sets, and the manual advises for the library
_FIT = (
    "import torch, distdiff; from distdiff.sources.demo import synthetic_panel\n"
    f"model = distdiff.Forecaster(max_steps={_STEPS}, settings={{'model.prior': 'none'}})\n"
    "model.fit(synthetic_panel())"
)


def _train(**environment: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command(
            *DISTDIFF,
            "train",
            "--max-steps",
            _STEPS,
            "--set",
            "model.prior=none",
            "--out",
            folder,
            **environment,
        )


@contextmanager
def _crowded() -> Iterator[None]:
    with ExitStack() as stack:
        for _ in range(usable_cores()):
            process = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while 1: pass"]))
            stack.callback(process.kill)
        yield


def run() -> Tables:
    table = [["", "Idle, s", "Busy over idle", "Idle over idle with spinning threads"]]
    works: dict[str, Callable[..., object]] = {
        "distdiff train": _train,
        "Forecaster.fit, with the setting": partial(command, sys.executable, "-c", _FIT, **_BRIEF),
    }
    for name, work in works.items():
        idle, spinning, busy = [], [], []
        for _ in range(_ROUNDS):
            idle.append(timed(work))
            spinning.append(timed(partial(work, **_SPINNING)))
        with _crowded():
            busy.append(timed(work))
        usual = statistics.median(idle)
        table.append([name, f"{usual:.1f}", f"{busy[0] / usual:.2f}x", ratio(idle, spinning)])
    return {"busy": table}
