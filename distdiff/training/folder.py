"""A run's folder. Only the main process touches it, so machines need no shared disk."""

import io
import shutil
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image

from distdiff.config import Config, differences, dump_config
from distdiff.config.loading import stored_config
from distdiff.diffusion.pilot_result import PilotResult
from distdiff.errors import DistdiffError
from distdiff.evaluation.metrics import SCORES
from distdiff.forecasting.model_files import (
    BOARD,
    CHECKPOINTS,
    CONFIG,
    DRIFT,
    HISTORY,
    METRICS,
    NEXT_RECORD,
    RECORD,
    WEIGHTS,
)
from distdiff.forecasting.stored import save_model
from distdiff.forecasting.trained import TrainedModel
from distdiff.storage import is_vacant, locked, write_atomically, write_json
from distdiff.training.checkpoints import Groups, load_checkpoint
from distdiff.training.event_log import EventLog, pilot_scalars, scalars_of
from distdiff.training.figure_process import draw_figures
from distdiff.training.reports import EpochReport
from distdiff.training.trackers import Trackers

SCORING = tuple(
    f"evaluation.{key}"
    for key in ("sampler", "samples", "mean", "stop", "stride", "windows", "teraflops")
)
_GUESSES = (
    "header_row",
    "layout",
    "time_column",
    "time_format",
    "missing",
    "id_column",
    "targets",
    "frequency",
)
_LAYOUT = tuple(f"reading.{key}" for key in _GUESSES)  # the data's hash guards these
FREE_ON_RESUME = ("runtime.", "logging.", "data.path", *SCORING, *_LAYOUT)


@dataclass
class RunFolder:
    path: Path
    events: EventLog | None = None
    trackers: Trackers | None = None

    @contextmanager
    def claimed(self, *, resume: bool, overwrite: bool) -> Iterator[None]:
        if not is_vacant(self.path):
            if not (self.path / CONFIG).is_file():
                raise DistdiffError(f"{self.path} exists and is not a run. Choose another --out.")
            if not (resume or overwrite):
                raise DistdiffError(
                    f"{self.path} already holds a run. Add --resume to continue it or --overwrite "
                    "to replace it, or choose another --out."
                )
        with locked(self.path):
            yield

    def clear(self, *, keep_model: bool) -> None:
        """Remove what a run writes, and nothing that the user put here.

        A model that is kept stays, with its scores and history, until new ones replace them.
        """
        for name in () if keep_model else (RECORD, NEXT_RECORD, WEIGHTS, METRICS, HISTORY, DRIFT):
            (self.path / name).unlink(missing_ok=True)
        shutil.rmtree(self.path / BOARD, ignore_errors=True)
        for checkpoint in (self.path / CHECKPOINTS).glob("step-*"):
            checkpoint.unlink()

    def hold_untrained(self, model: TrainedModel, config: Config, *, resume: bool) -> None:
        """A model that needed no training. It never replaces a run that was to be resumed."""
        if resume and load_checkpoint(self.path / CHECKPOINTS):
            raise DistdiffError(f"Cannot resume {self.path}: its data has changed.")
        self.write_config(config)
        self.save(model)
        self.clear(keep_model=True)
        for name in (HISTORY, DRIFT):
            (self.path / name).unlink(missing_ok=True)

    def save(self, model: TrainedModel) -> None:
        """The scores of an earlier model go only once that model has."""
        save_model(model, self.path)
        (self.path / METRICS).unlink(missing_ok=True)

    def write_config(self, config: Config) -> None:
        write_atomically(self.path / CONFIG, dump_config(config))

    def load(self, config: Config, fingerprint: str) -> tuple[Groups, dict[str, Any]] | None:
        """The checkpoint to resume from, provided that config and data are still the same."""
        checkpoint = load_checkpoint(self.path / CHECKPOINTS)
        if checkpoint is None:
            return None
        record = checkpoint[1]
        changes = differences(stored_config(record["config"]), config, FREE_ON_RESUME)
        if record["data_sha256"] != fingerprint:
            changes.insert(0, f"the data in {config.data.path or config.data.dataset} has changed")
        if changes:
            raise DistdiffError(
                f"Cannot resume {self.path}: {'; '.join(changes)}. Undo that, or start a new run."
            )
        return checkpoint

    @contextmanager
    def logs(self, config: Config, step: int) -> Iterator[None]:
        """From that step on."""
        self.events = EventLog(self.path / BOARD, step)
        self.events.config(config)
        with closing(Trackers(config, self.path.absolute().name, self.path)) as self.trackers:
            yield

    def log_epoch(self, report: EpochReport, record: Mapping[str, Any]) -> None:
        assert self.events and self.trackers
        images, progress = draw_figures(report), record["progress"]
        self.events.scalars(report)
        self.events.images(images, report.step)
        self.trackers.log(scalars_of(report), images, report.step)
        write_atomically(self.path / HISTORY, pd.DataFrame(progress["history"]).to_csv(index=False))
        if images and progress["best_epoch"] == report.epoch:
            self._write_drift(images)

    def log_final_pilot(self, pilot: PilotResult, record: Mapping[str, Any]) -> None:
        """It is logged one step after the last epoch, whose own pilot stays."""
        assert self.events and self.trackers
        images, step = draw_figures(pilot), record["progress"]["step"] + 1
        self.events.pilot(pilot, step)
        self.events.images(images, step)
        self.trackers.log(pilot_scalars(pilot), images, step)
        if images:
            self._write_drift(images)

    def _write_drift(self, images: Mapping[str, np.ndarray]) -> None:
        picture = io.BytesIO()
        halves = images["drift/curve"], images["drift/error_by_step"]
        Image.fromarray(np.hstack(halves)).save(picture, "PNG")
        write_atomically(self.path / DRIFT, picture.getvalue())

    def write_scores(self, metrics: Mapping[str, Any], step: int) -> None:
        assert self.trackers
        write_json(self.path / METRICS, metrics)
        # Trackers drop a step that lies before an earlier one, such as the final pilot's.
        self.trackers.log({f"test/{name}": metrics[name] for name in SCORES}, {}, step + 1)
