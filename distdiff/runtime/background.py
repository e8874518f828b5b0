"""Work that runs beside the main thread, and can never keep the process from ending."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import copy_context
from queue import SimpleQueue
from typing import TypeVar

T = TypeVar("T")


class Background:
    """Runs jobs in order on one daemon thread. Python would wait for an executor's at its exit."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable, Future] | None] = SimpleQueue()
        threading.Thread(target=copy_context().run, args=(self._serve,), daemon=True).start()

    def _serve(self) -> None:
        for work, future in iter(self._jobs.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except Exception as error:
                    future.set_exception(error)

    def submit(self, work: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self._jobs.put((work, future))
        return future

    def close(self) -> None:
        """Let the thread end after its last job, without waiting for that."""
        self._jobs.put(None)
