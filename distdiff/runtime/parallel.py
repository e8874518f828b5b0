"""Run independent jobs on Ray, each on a core or a GPU of its own."""

from collections.abc import Callable, Iterator, Sequence

from distdiff.errors import DistdiffError
from distdiff.runtime.cluster import connected
from distdiff.runtime.resources import Resources

Job = Callable[[], None]


def _run(job: Job, prepare: Job, gpu: bool) -> DistdiffError | None:
    from distdiff.runtime.threads import prepare_process

    prepare_process(1, gpu=gpu)
    prepare()
    try:
        job()
    except DistdiffError as error:  # returned, since Ray would bury its message in a traceback
        return error
    return None


def run_parallel(jobs: Sequence[Job], prepare: Job, address: str | None) -> Iterator[None]:
    """Yields as each job ends. A failure is raised once the other jobs have ended too."""
    with connected(address):
        import ray

        gpus = Resources().on_cluster().gpus or 0
        task = ray.remote(num_cpus=1, num_gpus=gpus)(_run)
        pending, errors = [task.remote(job, prepare, bool(gpus)) for job in jobs], []
        while pending:
            (ready,), pending = ray.wait(pending)
            errors.append(ray.get(ready))
            yield
    if error := next(filter(None, errors), None):
        raise error
