"""What a trial holds, and how many trials fit on a cluster."""

import os
from dataclasses import dataclass, replace
from typing import Self

from distdiff.errors import DistdiffError, listing, warn


def _nodes() -> list[dict[str, float]]:
    import ray

    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def _sees_a_gpu() -> bool:
    os.environ.pop("CUDA_VISIBLE_DEVICES", None)  # Ray may hide them from a task that holds none
    import torch

    return torch.cuda.is_available()


def _nodes_with_usable_gpus() -> list[dict[str, float]]:
    """The resources of each node, less the GPUs that torch cannot use there.

    Ray counts an Apple GPU too, and NVIDIA's whatever their driver and the build of torch.
    """
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy as OnNode

    ask, nodes = ray.remote(num_cpus=0, max_calls=1)(_sees_a_gpu), ray.nodes()
    nodes = [node for node in nodes if node["Alive"]]
    answers = [
        (node, ask.options(scheduling_strategy=OnNode(node["NodeID"], soft=False)).remote())
        for node in nodes
        if node["Resources"].get("GPU")
    ]
    if unusable := [node for node, answer in answers if not ray.get(answer)]:
        places = listing(node["NodeManagerAddress"] for node in unusable)
        outcome = "trials run on CPUs" if len(unusable) == len(answers) else "no trial trains there"
        warn(f"Ray sees GPUs at {places} that torch cannot use, so {outcome}. Check their driver.")
    return [node["Resources"] | ({"GPU": 0} if node in unusable else {}) for node in nodes]


@dataclass(frozen=True)
class Resources:
    """What one trial holds: a number of workers, each with its CPUs and GPUs."""

    workers: int = 1
    cpus: int = 1
    gpus: float | None = None
    """Unset, a worker takes one GPU if the cluster has any that torch can use."""

    def __post_init__(self) -> None:
        if self.gpus and (self.gpus > 1 or (self.gpus < 1 and self.workers > 1)):
            raise DistdiffError(
                "--gpus-per-worker must be 0 or 1, or a fraction for trials of one worker: a rank "
                "drives one GPU, and NCCL refuses two ranks on the same."
            )

    @property
    def bundle(self) -> dict[str, float]:
        return {"CPU": self.cpus} | ({"GPU": self.gpus} if self.gpus else {})

    def slots(self, nodes: list[dict[str, float]] | None = None) -> int:
        """How many trials fit on the nodes that are alive now."""

        def fitting(node: dict[str, float]) -> int:
            by_cpu = int(node.get("CPU", 0) // self.cpus)
            if not self.gpus:
                return by_cpu
            return min(by_cpu, int(node.get("GPU", 0)) * int(1 / self.gpus + 1e-9))

        return sum(map(fitting, _nodes() if nodes is None else nodes)) // self.workers

    def on_cluster(self, nodes: list[dict[str, float]] | None = None) -> Self:
        """Assign the GPUs. A request that can never be met is refused, as Ray would wait."""
        if nodes is None:
            nodes = _nodes() if self.gpus == 0 else _nodes_with_usable_gpus()
        cpus, gpus = (sum(node.get(kind, 0) for node in nodes) for kind in ("CPU", "GPU"))
        settled = replace(self, gpus=float(gpus > 0) if self.gpus is None else self.gpus)
        if not settled.slots(nodes):
            raise DistdiffError(
                f"A trial needs {self.workers} workers with {self.cpus} CPUs and {settled.gpus:g} "
                f"GPUs each, but the cluster's {len(nodes)} nodes have {cpus:g} CPUs, and {gpus:g} "
                "GPUs that torch can use. Lower --workers-per-trial, --cpus-per-worker or "
                "--gpus-per-worker."
            )
        return settled
