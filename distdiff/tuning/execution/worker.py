"""One rank of a trial. It reads and writes no file: data comes in, and results go out, by Ray."""

import gc
import os
import socket
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from datetime import timedelta

import torch
from torch import distributed

from distdiff.config import Config, resolved
from distdiff.data.panel import Panel
from distdiff.evaluation.held_out import score_test_split
from distdiff.methods.plugins import unpack_plugins
from distdiff.model.stored import SENT_PRIORS, parts_of
from distdiff.runtime.cluster import loopback_interface
from distdiff.runtime.hardware import GPU_MEMORY_MB, unusable_gpus
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.resources import Resources
from distdiff.runtime.threads import patient_threads, prepare_process
from distdiff.training.assembly import Assembly
from distdiff.training.checkpoints import on_cpu
from distdiff.training.step import State
from distdiff.training.trainer import Trainer
from distdiff.tuning.outcome import Outcome, Task

Places = Sequence[tuple[str, list[str]]]  # each rank's node and GPUs


def rank_environment(rank: int, places: Places) -> dict[str, str]:
    """Ray shows a worker only its own GPU, but NCCL's fast transports need its neighbours' too."""
    neighbours = [other for other, (node, _) in enumerate(places) if node == places[rank][0]]
    gpus = [gpu for other in neighbours for gpu in places[other][1]]
    return {
        "RANK": str(rank),
        "WORLD_SIZE": str(len(places)),
        "LOCAL_RANK": str(neighbours.index(rank)),
        "LOCAL_WORLD_SIZE": str(len(neighbours)),
        **({"CUDA_VISIBLE_DEVICES": ",".join(gpus)} if gpus else {}),
    }


def within_share(config: Config, gpus: float | None) -> Config:
    """A fraction of a GPU gets that fraction of the working memory."""
    if not gpus or config.runtime.memory_mb:
        return config
    return resolved(config, {"runtime.memory_mb": max(1, int(GPU_MEMORY_MB * gpus))})


def _state(trainer: Trainer) -> State | None:
    groups, record = trainer.state()
    return (on_cpu(groups), record) if trainer.ranks.is_main else None


def _advance(assembly: Assembly, task: Task) -> Outcome:
    """Train to the next point at which the trial may be pruned."""
    trainer = assembly.trainer
    config, early = trainer.config, 2 * (trainer.config.pilot.first_step or 0)
    fresh = not trainer.progress.step and len(trainer.lengths) == 1
    if fresh and 0 < early < trainer.length.epoch_steps:
        trainer.run_steps(early)
        return Outcome("running", delivered=assembly.present_score(), config=config)
    report = trainer.run_epoch()
    score, settled = assembly.present_score(), trainer.settled
    outcome = Outcome("running", report, delivered=score, settled=settled, config=config)
    if not trainer.finished:
        return replace(outcome, state=_state(trainer))
    if task.test:
        scores = score_test_split(assembly.model(), trainer.dataset, trainer.ranks)
        return replace(outcome, status="completed", test=scores)
    model = parts_of(assembly.uncalibrated())
    return replace(outcome, status="completed", model=model if trainer.ranks.is_main else None)


class Worker:
    """Outlives a trial, so that the next one pays for neither imports nor a process group."""

    def __init__(self, resources: Resources) -> None:
        prepare_process(resources.cpus, gpu=bool(resources.gpus))
        self.gpus = resources.gpus
        self.listener: socket.socket | None = None
        self.assembly: Assembly | None = None

    def listen(self, host: str) -> tuple[str, int]:
        """Bind the rendezvous to the node's own address; torch would bind to all of them."""
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.listener = socket.create_server((host, 0), family=family)
        return host, self.listener.getsockname()[1]

    def take_place(self, rank: int, places: Places) -> Outcome | None:
        """Become a rank of a group, and say whether the GPU is at fault.

        CUDA counts its devices only once, so nothing may ask for them before this call.
        """
        os.environ.update(rank_environment(rank, places))
        return self.fault()

    def join(self, host: str, port: int, seconds: float) -> None:
        rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
        os.environ.update(MASTER_ADDR=host, MASTER_PORT=str(port))
        if host.startswith("127."):
            name = loopback_interface()
            os.environ.update(GLOO_SOCKET_IFNAME=name, NCCL_SOCKET_IFNAME=name)
        timeout, own = timedelta(seconds=seconds), self.listener.detach() if self.listener else None
        # In older releases of torch, the store on libuv refuses a socket that is already bound.
        store = distributed.TCPStore(
            host, port, size, rank == 0, timeout, master_listen_fd=own, use_libuv=False
        )
        backend, threads = ("nccl", nullcontext) if self.gpus else ("gloo", patient_threads)
        with threads():
            distributed.init_process_group(
                backend, timeout=timeout, world_size=size, rank=rank, store=store
            )

    def fault(self) -> Outcome | None:
        """Ray counts a node's GPUs even if its driver is broken, and torch would take the CPU."""
        if not self.gpus or torch.cuda.is_available():
            return None
        reason = unusable_gpus() or f"torch {torch.__version__} cannot use this worker's GPU."
        return Outcome("failed", reason=reason, device_fault=True, poisoned=True)

    def epoch(self, task: Task, panel: Panel, *, first: bool) -> Outcome:
        if fault := self.fault():
            return fault
        try:
            if first or self.assembly is None:
                self.assembly = None  # free the last trial's memory first
                if self.gpus:
                    gc.collect()
                    torch.cuda.empty_cache()
                unpack_plugins(task.plugins)
                SENT_PRIORS.update(task.priors)
                config = within_share(task.config, self.gpus)
                self.assembly = Assembly(Trainer(config, panel, Ranks(config.runtime)))
                if task.state:
                    self.assembly.trainer.restore(*task.state)
            return _advance(self.assembly, task)
        except Exception as error:  # whatever it is, it ends this trial and not the search
            self.assembly = None
            return Outcome.of_error(error)
