"""The processes that distdiff owns: start them quickly, and make sure that they are gone."""

import gc
import math
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Literal

import psutil

_PATIENCE = 30  # seconds; a process that waits for a dead disk cannot be killed


def collect_garbage_rarely() -> None:
    """Collect garbage less often. It would take a quarter of the time to import torch and Ray."""
    gc.set_threshold(max(gc.get_threshold()[0], 10_000))


def children() -> set[psutil.Process]:
    return set(psutil.Process().children())


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _kill_tree(process: psutil.Process) -> list[psutil.Process]:
    offspring = []
    with suppress(psutil.NoSuchProcess):
        process.suspend()  # so that it starts no child after they are listed
        offspring = process.children()
        process.kill()
    return [process, *chain.from_iterable(map(_kill_tree, offspring))]


@contextmanager
def ending(parents: Collection[psutil.Process]) -> Iterator[None]:
    """The block may end the parents gently. What is left of them and their descendants is killed.

    Descendants are listed beforehand too, as nothing tells whose an orphan was.
    """
    family = list(parents)
    for parent in parents:
        with suppress(psutil.NoSuchProcess):
            family += parent.children(recursive=True)
    try:
        yield
    finally:
        killed = list(chain.from_iterable(map(_kill_tree, family)))
        # psutil.wait_procs would wait out its time for zombies that no init process collects.
        deadline = time.monotonic() + _PATIENCE
        while any(map(is_alive, killed)) and time.monotonic() < deadline:
            time.sleep(0.02)


def container_limit(resource: Literal["cpu", "memory"]) -> float:
    """Read the cores or the bytes that this process's control group allows, or infinity."""
    for name in (f"{resource}.max", f"{resource}/{resource}.limit_in_bytes"):  # version 2, then 1
        with suppress(OSError, ValueError):
            limit, *period = Path("/sys/fs/cgroup", name).read_text().split()
            return int(limit) / math.prod(map(int, period))
    return math.inf
