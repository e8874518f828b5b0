"""Send a run's config, scalars and figures through Accelerate's trackers, such as W&B or MLflow."""

import tempfile
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from distdiff.config import Config
from distdiff.config.loading import settings_of
from distdiff.errors import DistdiffError, listing, unknown, warn

_RUN_NAME = {"wandb": "name", "mlflow": "run_name"}  # the argument that takes it
_TAKE_LISTS = ("wandb", "swanlab")  # of images, where the others take one


def tracker_names(config: Config) -> list[str]:
    """Check that the trackers in `logging.trackers` exist and are installed."""
    names = [name for name in dict.fromkeys(config.logging.trackers) if name != "tensorboard"]
    for name in names:
        from accelerate.tracking import LOGGER_TYPE_TO_CLASS, get_available_trackers

        if name not in LOGGER_TYPE_TO_CLASS:
            raise unknown("tracker", name, LOGGER_TYPE_TO_CLASS)
        if name not in map(str, get_available_trackers()):
            raise DistdiffError(f"logging.trackers names {name}, which is not installed.")
    return names


def _send_images(images: Mapping[str, np.ndarray], step: int, tracker: Any) -> None:
    if hasattr(tracker, "log_images"):
        listed = tracker.name in _TAKE_LISTS
        tracker.log_images({k: [v] if listed else v for k, v in images.items()}, step=step)
    elif hasattr(tracker, "log_artifact"):
        with tempfile.TemporaryDirectory() as folder:
            for name, pixels in images.items():
                Image.fromarray(pixels).save(path := Path(folder, f"step-{step:08}.png"))
                tracker.log_artifact(str(path), name)


def _start(config: Config, name: str, folder: Path) -> list[Any]:
    from accelerate import Accelerator

    accelerator = Accelerator(log_with=tracker_names(config), project_dir=folder)
    named = {tracker: {argument: name} for tracker, argument in _RUN_NAME.items()}
    accelerator.init_trackers(config.logging.project, settings_of(config), named)
    return list(accelerator.trackers)


class Trackers:
    """The trackers have a thread of their own, so a slow one holds up no checkpoint or rank."""

    def __init__(self, config: Config, name: str, folder: Path) -> None:
        self.thread, self.open = ThreadPoolExecutor(1), []
        if names := tracker_names(config):
            try:
                self.open = self.thread.submit(_start, config, name, folder).result()
            except Exception as error:
                raise DistdiffError(
                    f"The trackers {listing(names)} cannot start: {error}"
                ) from None

    def _send(self, call: Callable[[Any], None]) -> None:
        for tracker in list(self.open):
            try:
                call(tracker)
            except Exception as error:  # a lost connection must not end the run
                warn(f"The tracker {tracker.name} failed, and gets nothing more: {error}")
                self.open.remove(tracker)

    def log(self, scalars: dict[str, float], images: Mapping[str, np.ndarray], step: int) -> None:
        self.thread.submit(self._send, lambda tracker: tracker.log(scalars, step=step))
        if images:
            self.thread.submit(self._send, partial(_send_images, images, step))

    def close(self) -> list[str]:
        """Wait for them, and return the names of those that took everything."""
        self.thread.submit(self._send, lambda tracker: tracker.finish())
        self.thread.shutdown()
        return [tracker.name for tracker in self.open]
