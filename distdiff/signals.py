"""Turn Ctrl-C and SIGTERM into a flag that long work can check at a safe point."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class StopRequest:
    signal_number: int = 0


@contextmanager
def deferred_signals() -> Iterator[StopRequest]:
    """Repeats are ignored: a launcher passes on the signal that the terminal already sent."""
    request = StopRequest()
    if threading.current_thread() is not threading.main_thread():
        yield request
        return

    def note(number: int, _frame: object) -> None:
        request.signal_number = request.signal_number or number

    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield request
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
