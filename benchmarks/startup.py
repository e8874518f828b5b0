"""`distdiff --help` against importing torch."""

import sys
from functools import partial

from benchmarks.measuring import DISTDIFF, Tables, command, interleaved, milliseconds, ratio


def run() -> Tables:
    works = {
        "import torch": partial(command, sys.executable, "-c", "import torch"),
        "distdiff --help": partial(command, *DISTDIFF, "--help"),
    }
    times = interleaved(works, rounds=3)
    rows = [
        [name, milliseconds(own), ratio(times["import torch"], own)] for name, own in times.items()
    ]
    return {"startup": [["Command", "ms", "Speed-up"], *rows]}
