"""Decide, on all ranks alike, when to write a checkpoint and when to stop."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from distdiff.errors import StoppedError
from distdiff.forecasting.model_files import CHECKPOINTS
from distdiff.runtime.journal import State
from distdiff.runtime.ranks import Ranks
from distdiff.signals import StopRequest
from distdiff.training.checkpoints import on_cpu, save_checkpoint

Log = Callable[[dict[str, Any]], None]  # is given the checkpoint's record


@dataclass
class Checkpointer:
    """The main rank writes in a thread, in order, while the work goes on."""

    folder: Path
    ranks: Ranks
    seconds: float
    state: Callable[[], State]
    stop: StopRequest
    writer: ThreadPoolExecutor
    saved_at: float = field(default_factory=time.monotonic)
    writing: Future | None = None

    def wait(self) -> None:
        """Until all is written. Every rank raises what the writing raised."""
        self.ranks.from_main(lambda: self.writing and self.writing.result())

    def _save(self, log: Log | None) -> int:
        groups, record = self.state()
        self.wait()
        self.saved_at, step = time.monotonic(), record["progress"]["step"]

        def write(copies: dict) -> None:
            # Logs go first: a kill before the checkpoint then repeats the epoch, not skips it.
            if log:
                log(record)
            save_checkpoint(self.folder / CHECKPOINTS, step, copies, record)

        if self.ranks.is_main:
            self.writing = self.writer.submit(write, on_cpu(groups))
        return int(step)

    def pause(self, log: Log | None = None) -> None:
        """A log, a signal, a clock or a failed write on any one rank makes all of them save."""
        number, due = self.stop.signal_number, time.monotonic() - self.saved_at >= self.seconds
        due |= bool(self.writing and self.writing.done() and self.writing.exception())
        votes = self.ranks.sum(torch.tensor([number > 0, number, due]))
        signalled, numbers, overdue = votes.tolist()
        step = self._save(log) if log or signalled or overdue else 0
        if signalled:
            self.wait()
            raise StoppedError(
                f"Stopped{f' at step {step}' * bool(step)} and saved. Continue with --resume --out "
                f"{self.folder}",
                numbers // signalled,
            )


@contextmanager
def checkpointing(
    folder: Path, ranks: Ranks, seconds: float, state: Callable[[], State], stop: StopRequest
) -> Iterator[Checkpointer]:
    with ThreadPoolExecutor(1) as writer:
        checkpointer = Checkpointer(folder, ranks, seconds, state, stop, writer)
        yield checkpointer
        checkpointer.wait()
