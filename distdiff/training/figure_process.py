"""Draw an epoch's figures in a process of its own.

Matplotlib holds the interpreter's lock, so in a thread it would stall the steps of all ranks.
"""

import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import cache
from importlib.machinery import ModuleSpec
from typing import Any
from unittest.mock import patch

import numpy as np

from distdiff.diffusion.pilot_result import PilotResult
from distdiff.errors import warn
from distdiff.training.reports import EpochReport


def _end_with_parent() -> None:
    """A pool's worker would wait for ever for a parent that has been killed."""
    parent: Any = multiprocessing.parent_process()
    threading.Thread(target=lambda: parent.join() or os._exit(0), daemon=True).start()


@cache
def _pool() -> ProcessPoolExecutor:
    deaf = signal.SIGINT, signal.SIG_IGN  # Ctrl-C is for the run, which still draws its last epoch
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), signal.signal, deaf)
    # Under this name the user's script is not imported again, which would run it a second time.
    with patch.object(
        sys.modules["__main__"], "__spec__", ModuleSpec("__main__", None), create=True
    ):
        pool.submit(_end_with_parent)
    return pool


def _draw(report: Any) -> dict[str, np.ndarray]:
    from distdiff.training.plots import images_of

    return images_of(report)


def draw_figures(report: EpochReport | PilotResult) -> dict[str, np.ndarray]:
    """Give the images by name. A run goes on without them if that process has died."""
    try:
        return _pool().submit(_draw, report).result()
    except BrokenExecutor:
        _pool.cache_clear()
        warn("The figures of a pilot could not be drawn.")
        return {}
