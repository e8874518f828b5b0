"""One rank of a trial. It reads and writes no file: data comes in, and results go out, by Ray."""

import os
import socket
from datetime import timedelta

from torch import distributed

from distdiff.config import Config
from distdiff.data.panel import Panel
from distdiff.evaluation.held_out import score_test_split
from distdiff.runtime.hardware import prepare_process
from distdiff.runtime.ranks import Ranks
from distdiff.training.trainer import Trainer
from distdiff.tuning.outcome import Outcome


class Worker:
    """Outlives a trial, so that the next one pays for neither imports nor a process group."""

    def __init__(self, threads: int, *, gpu: bool) -> None:
        prepare_process(threads, gpu=gpu)
        self.backend = "nccl" if gpu else "gloo"
        self.listener: socket.socket | None = None
        self.trainer: Trainer | None = None

    def listen(self, host: str) -> tuple[str, int]:
        """Bind the rendezvous to the node's own address; torch would bind to all of them."""
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.listener = socket.create_server((host, 0), family=family)
        return host, self.listener.getsockname()[1]

    def join(self, host: str, port: int, rank: int, size: int, seconds: float) -> None:
        # Ray shows each worker only its own GPU, so each is local rank 0.
        place = {"RANK": rank, "WORLD_SIZE": size, "LOCAL_RANK": 0, "LOCAL_WORLD_SIZE": 1}
        place |= {"MASTER_PORT": port}
        os.environ.update({name: str(value) for name, value in place.items()}, MASTER_ADDR=host)
        if host.startswith("127."):
            os.environ.update(GLOO_SOCKET_IFNAME="lo", NCCL_SOCKET_IFNAME="lo")
        timeout, own = timedelta(seconds=seconds), self.listener.detach() if self.listener else None
        store = distributed.TCPStore(host, port, size, rank == 0, timeout, master_listen_fd=own)
        distributed.init_process_group(
            self.backend, timeout=timeout, world_size=size, rank=rank, store=store
        )

    def epoch(self, config: Config, panel: Panel, *, first: bool, test: bool) -> Outcome:
        try:
            if first or self.trainer is None:
                self.trainer = None  # free the last trial's memory first
                self.trainer = Trainer(config, panel, Ranks(config.runtime))
            trainer = self.trainer
            report, scores = trainer.run_epoch(), None
            if trainer.finished and test:
                scores = score_test_split(trainer.finish(), trainer.dataset, config, trainer.ranks)
            return Outcome("completed" if trainer.finished else "running", report, scores)
        except Exception as error:  # whatever it is, it ends this trial and not the search
            self.trainer = None
            return Outcome.of_error(error)
