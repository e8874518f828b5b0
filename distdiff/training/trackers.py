"""Send a run's config, scalars and figures through Accelerate's trackers, such as W&B or MLflow."""

import tempfile
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from distdiff.config import Config
from distdiff.config.loading import settings_of
from distdiff.errors import DistdiffError, unknown, warn
from distdiff.runtime.background import Background

_RUN_NAME = {"wandb": "name", "mlflow": "run_name"}  # the argument that takes it
_TAKE_LISTS = ("wandb", "swanlab")  # of images, where the others take one
_PATIENCE = 120  # seconds that one call may take, at the start and at the end of a run


def tracker_classes(config: Config) -> list[Any]:
    """Those that `logging.trackers` names, provided that they are installed."""
    if not (names := [name for name in config.logging.trackers if name != "tensorboard"]):
        return []
    from accelerate.tracking import LOGGER_TYPE_TO_CLASS, get_available_trackers

    for name in names:
        if name not in LOGGER_TYPE_TO_CLASS:
            raise unknown("tracker", name, LOGGER_TYPE_TO_CLASS)
        if name not in map(str, get_available_trackers()):
            raise DistdiffError(f"logging.trackers names {name}, which is not installed.")
    return [LOGGER_TYPE_TO_CLASS[name] for name in dict.fromkeys(names)]


def _send_images(images: Mapping[str, np.ndarray], step: int, tracker: Any) -> None:
    if hasattr(tracker, "log_images"):
        listed = tracker.name in _TAKE_LISTS
        tracker.log_images({k: [v] if listed else v for k, v in images.items()}, step=step)
    elif hasattr(tracker, "log_artifact"):
        with tempfile.TemporaryDirectory() as folder:
            for name, pixels in images.items():
                Image.fromarray(pixels).save(path := Path(folder, f"step-{step:08}.png"))
                tracker.log_artifact(str(path), name)


def _start(kind: Any, config: Config, name: str, folder: Path) -> Any:
    from accelerate import PartialState

    if not PartialState._shared_state:  # a tracker's own messages need it
        PartialState(cpu=True)
    named = {_RUN_NAME[kind.name]: name} if kind.name in _RUN_NAME else {}
    tracker = kind(config.logging.project, *[folder] * kind.requires_logging_directory, **named)
    if hasattr(tracker, "start"):  # before Accelerate 1.8, the constructor did that
        tracker.start()
    tracker.store_init_configuration(settings_of(config))
    return tracker


def _cause(error: Exception) -> str:
    return str(error) or f"it did not answer within {_PATIENCE} s."


class _Connection:
    """One tracker on a thread of its own, since MLflow knows its run only where it began."""

    def __init__(self, start: Callable[[], Any], name: str) -> None:
        self.name, self.thread, self.sent = name, Background(), deque[Future]()
        try:
            self.tracker = self.thread.submit(start).result(_PATIENCE)
        except Exception as error:
            self.thread.close()
            raise DistdiffError(f"The tracker {name} cannot start: {_cause(error)}") from None

    def send(self, call: Callable[[Any], None]) -> None:
        self.sent.append(self.thread.submit(partial(call, self.tracker)))

    def works(self, *, wait: bool) -> bool:
        """Look at the calls that have ended, or wait for all. After a failure it gets no more."""
        try:
            while self.sent and (wait or self.sent[0].done()):
                self.sent.popleft().result(_PATIENCE)
        except Exception as error:
            warn(f"The tracker {self.name} failed, and gets nothing more: {_cause(error)}")
            for call in self.sent:
                call.cancel()
            self.thread.close()
            return False
        return True


class Trackers:
    """Logging never waits for a tracker, so one that hangs holds up no checkpoint and no rank."""

    def __init__(self, config: Config, name: str, folder: Path) -> None:
        self.open: list[_Connection] = []
        try:
            for kind in tracker_classes(config):
                self.open.append(
                    _Connection(partial(_start, kind, config, name, folder), kind.name)
                )
        except DistdiffError:
            self.close()
            raise

    def log(self, scalars: dict[str, float], images: Mapping[str, np.ndarray], step: int) -> None:
        self.open = [one for one in self.open if one.works(wait=False)]
        for one in self.open:
            one.send(lambda tracker: tracker.log(scalars, step=step))
            if images:
                one.send(partial(_send_images, images, step))

    def close(self) -> list[str]:
        """Returns the names of the trackers that took everything."""
        for one in self.open:
            one.send(lambda tracker: tracker.finish())
            one.thread.close()
        closing, self.open = self.open, []
        return [one.name for one in closing if one.works(wait=True)]
