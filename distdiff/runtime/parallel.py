"""Run independent jobs on Ray, each on a core or a GPU of its own."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from distdiff.errors import DistdiffError, DistdiffWarning, warn
from distdiff.runtime.cluster import connected
from distdiff.runtime.resources import Resources

Job = Callable[[], Any]


def _run(job: Job, prepare: Job, worker: Resources) -> tuple[Any, list[str]]:
    """The job's result, and the warnings that the user should see."""
    from distdiff.runtime.threads import prepare_process

    prepare_process(worker.cpus, gpu=bool(worker.gpus))
    prepare()
    with warnings.catch_warnings(record=True) as caught:
        try:
            result = job()
        except DistdiffError as error:  # returned, since Ray would bury its message in a traceback
            result = error
    return result, [str(one.message) for one in caught if one.category is DistdiffWarning]


def side_by_side(jobs: Iterable[Job], prepare: Job, worker: Resources) -> Iterator[tuple[int, Any]]:
    """Yield each job's number with its result or its error, as it ends. Ray must be running.

    A job is taken only when a slot is free, so the jobs need not fit into memory together.
    """
    import ray

    task = ray.remote(num_cpus=worker.cpus, num_gpus=worker.gpus or 0)(_run)
    waiting = enumerate(jobs)
    running: dict[ray.ObjectRef, int] = {}
    while True:
        for number, job in islice(waiting, max(worker.slots(), len(running), 1) - len(running)):
            running[task.remote(job, prepare, worker)] = number
        if not running:
            return
        (ready,), _ = ray.wait(list(running))
        try:
            result, messages = ray.get(ready)
        except ray.exceptions.RayError as error:
            result, messages = error, []
        for message in messages:
            warn(message)
        yield running.pop(ready), result


def run_parallel(jobs: Iterable[Job], prepare: Job, address: str | None) -> Iterator[None]:
    """Yields as each job ends. A failure is raised once the other jobs have ended too."""
    errors = []
    with connected(address):
        for _, error in side_by_side(jobs, prepare, Resources().on_cluster()):
            errors.append(error)
            yield
    if error := next(filter(None, errors), None):
        raise error
