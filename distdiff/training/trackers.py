"""Send a run's config, scalars and figures through Accelerate's trackers, such as W&B or MLflow."""

import tempfile
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from distdiff.config import Config
from distdiff.config.loading import settings_of
from distdiff.errors import DistdiffError, unknown, warn

_RUN_NAME = {"wandb": "name", "mlflow": "run_name"}  # the argument that takes it
_TAKE_LISTS = ("wandb", "swanlab")  # of images, where the others take one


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


def _send_images(tracker: Any, images: Mapping[str, np.ndarray], step: int) -> None:
    if hasattr(tracker, "log_images"):
        listed = tracker.name in _TAKE_LISTS
        tracker.log_images({k: [v] if listed else v for k, v in images.items()}, step=step)
    elif hasattr(tracker, "log_artifact"):
        with tempfile.TemporaryDirectory() as folder:
            for name, pixels in images.items():
                Image.fromarray(pixels).save(path := Path(folder, f"step-{step:08}.png"))
                tracker.log_artifact(str(path), name)


class Trackers:
    """All calls run in one thread, since MLflow knows its run only in the thread that began it."""

    def __init__(self, config: Config, name: str, folder: Path) -> None:
        self.open: list[Any] = []
        self.thread = ThreadPoolExecutor(1)
        for kind in tracker_classes(config):
            try:
                self.thread.submit(self._start, kind, config, name, folder).result()
            except Exception as error:
                self.close()
                raise DistdiffError(f"The tracker {kind.name} cannot start: {error}") from None

    def _start(self, kind: Any, config: Config, name: str, folder: Path) -> None:
        from accelerate import PartialState

        if not PartialState._shared_state:  # a tracker's own messages need it
            PartialState(cpu=True)
        named = {_RUN_NAME[kind.name]: name} if kind.name in _RUN_NAME else {}
        tracker = kind(config.logging.project, *[folder] * kind.requires_logging_directory, **named)
        if hasattr(tracker, "start"):  # before Accelerate 1.8, the constructor did that
            tracker.start()
        self.open.append(tracker)
        tracker.store_init_configuration(settings_of(config))

    def _each(self, send: Callable[[Any], None]) -> None:
        """A tracker that fails is dropped, and the run goes on."""
        for tracker in list(self.open):
            try:
                self.thread.submit(send, tracker).result()
            except Exception as error:
                self.open.remove(tracker)
                warn(f"The tracker {tracker.name} failed, and gets nothing more: {error}")

    def log(self, scalars: dict[str, float], images: Mapping[str, np.ndarray], step: int) -> None:
        self._each(lambda tracker: tracker.log(scalars, step=step))
        if images:
            self._each(lambda tracker: _send_images(tracker, images, step))

    def close(self) -> None:
        self._each(lambda tracker: tracker.finish())
        self.open.clear()
        self.thread.shutdown()
