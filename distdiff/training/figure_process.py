"""Draw an epoch's figures in a process of its own.

Matplotlib holds the interpreter's lock, so in a thread it would stall the steps of all ranks.
"""

import atexit
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from functools import cache

import numpy as np

from distdiff.diffusion.pilot_result import PilotResult
from distdiff.errors import warn
from distdiff.training.reports import EpochReport


@cache
def _process() -> subprocess.Popen:
    """It ends with its input, and so with this process. Its own session keeps Ctrl-C from it."""
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
    pipe = subprocess.PIPE
    command = [sys.executable, "-P", "-m", __name__]
    process = subprocess.Popen(
        command, stdin=pipe, stdout=pipe, env=os.environ | paths, start_new_session=True
    )
    atexit.register(process.communicate)
    return process


def draw_figures(report: EpochReport | PilotResult) -> dict[str, np.ndarray]:
    """The images by name. A run goes on without them if that process has died."""
    process = _process()
    assert process.stdin and process.stdout
    try:
        process.stdin.write(pickle.dumps(report))
        process.stdin.flush()
        return pickle.load(process.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        _process.cache_clear()
        warn("The figures of a pilot could not be drawn.")
        return {}


def _serve() -> None:
    from distdiff.training.plots import images_of

    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while report := pickle.load(sys.stdin.buffer):
            pickle.dump(images_of(report), sys.stdout.buffer)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
