"""A trial as Ray Tune sees it: one step is one epoch, on one worker or a group of them."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import ray
from ray import tune
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from distdiff.runtime.resources import Resources
from distdiff.tuning.execution.worker import Worker
from distdiff.tuning.ledger import FAILURES
from distdiff.tuning.outcome import Outcome, Task

_IDLE_SECONDS = 1.0
_PEER_SECONDS = 2.0  # for the news that a rank died to overtake its peer's broken connection


def placement(resources: Resources) -> tune.PlacementGroupFactory:
    """A lone worker is the trial's own process; a group has a coordinator that holds nothing."""
    coordinator: list[dict[str, float]] = [{}] if resources.workers > 1 else []
    return tune.PlacementGroupFactory(coordinator + [resources.bundle] * resources.workers)


def _where() -> tuple[str, list[str]]:
    """This process's node, and the GPUs that Ray gave it."""
    return ray.get_runtime_context().get_node_id(), [str(gpu) for gpu in ray.get_gpu_ids()]


class _RayWorker(Worker):
    def where(self) -> tuple[str, list[str]]:
        return _where()

    def listen_here(self) -> tuple[str, int]:
        return self.listen(ray.util.get_node_ip_address())

    def _placed(self, outcome: Outcome) -> Outcome:
        (node, gpus), host = _where(), ray.util.get_node_ip_address()
        slot = f"Node {node[:8]} at {host}" + "".join(f", GPU {gpu}" for gpu in gpus)
        return replace(outcome, slot=slot)

    def fault(self) -> Outcome | None:
        return self._placed(found) if (found := super().fault()) else None

    def epoch(self, *arguments: Any, **options: Any) -> Outcome:
        return self._placed(super().epoch(*arguments, **options))


class _Group:
    """An actor per rank, in the trial's placement group."""

    def __init__(self, resources: Resources, seconds: float) -> None:
        group, size = ray.util.get_current_placement_group(), resources.workers
        assert group is not None
        self.actors: list[Any] = [
            ray.remote(_RayWorker)
            .options(
                num_cpus=resources.cpus,
                num_gpus=resources.gpus,
                scheduling_strategy=PlacementGroupSchedulingStrategy(group, rank),
            )
            .remote(resources)
            for rank in range(size)
        ]
        answer = partial(ray.get, timeout=max(seconds, 120))
        places = answer([actor.where.remote() for actor in self.actors])
        faults = answer([one.take_place.remote(n, places) for n, one in enumerate(self.actors)])
        self.fault: Outcome | None = next(filter(None, faults), None)
        if not self.fault:  # or else its ranks could not even meet
            meeting = answer(self.actors[0].listen_here.remote())
            answer([actor.join.remote(*meeting, seconds) for actor in self.actors])

    def epoch(self, *arguments: Any, **options: bool) -> Outcome:
        """A rank that fails leaves the others waiting, so the first failure ends the epoch."""
        calls = pending = [actor.epoch.remote(*arguments, **options) for actor in self.actors]
        while pending:
            (ready,), pending = ray.wait(pending)
            if (outcome := ray.get(ready)).status in FAILURES:
                if pending:
                    ray.get(ray.wait(pending, num_returns=len(pending), timeout=_PEER_SECONDS)[0])
                return outcome
        return ray.get(calls[0])

    def close(self) -> None:
        for actor in self.actors:
            ray.kill(actor)


class TrialSteps(tune.Trainable):
    """A dead worker's error is left to rise, so that Tune gives up the whole placement group."""

    def setup(self, config: dict[str, Any], **shared: Any) -> None:
        self.panels: dict[str, ray.ObjectRef] = shared["panels"]
        self.resources: Resources = shared["resources"]
        self.worker: Worker | None = None
        self.group: _Group | None = None
        self.poisoned = False

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        return True

    def step(self) -> dict[str, Any]:
        if self.poisoned:  # only a new process can use the device, if the driver wants one
            time.sleep(_IDLE_SECONDS)
            return {"idle": True}
        outcome = self._epoch(self.config["task"])
        self.poisoned = outcome.poisoned
        return {"outcome": outcome, "worker": ray.get_runtime_context().current_actor}

    def _epoch(self, task: Task) -> Outcome:
        panel, resources, first = self.panels[task.dataset], self.resources, self.iteration == 0
        task = task if first else replace(task, state=None)
        if resources.workers == 1:
            self.worker = self.worker or _RayWorker(resources)
            return self.worker.epoch(task, ray.get(panel), first=first)
        self.group = self.group or _Group(resources, task.config.runtime.timeout_seconds)
        outcome = self.group.fault or self.group.epoch(task, panel, first=first)
        if outcome.status in FAILURES:
            self.cleanup()
        return outcome

    def cleanup(self) -> None:
        if self.group:
            self.group.close()
        self.group = None
