"""A run's folder. Only the main process touches it, so machines need no shared disk."""

import io
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image
from torch.utils.tensorboard import SummaryWriter

from distdiff.config import Config, differences, dump_config
from distdiff.config.loading import stored_config
from distdiff.errors import DistdiffError
from distdiff.forecasting.stored import RECORD, WEIGHTS, save_model
from distdiff.forecasting.trained import TrainedModel
from distdiff.storage import is_vacant, locked, write_atomically
from distdiff.training.checkpoints import Groups, load_checkpoint
from distdiff.training.figure_process import draw_figures
from distdiff.training.reports import EpochReport
from distdiff.training.tensorboard_log import log_images, log_scalars

CONFIG, METRICS, HISTORY, DRIFT = "config.yaml", "metrics.json", "history.csv", "drift.png"
CHECKPOINTS, BOARD = "checkpoints", "tensorboard"
SCORING = tuple(
    f"evaluation.{key}" for key in ("sampler", "samples", "mean", "stride", "teraflops")
)
_GUESSES = (
    "header_row",
    "layout",
    "time_column",
    "time_format",
    "id_column",
    "targets",
    "frequency",
)
_LAYOUT = tuple(f"reading.{key}" for key in _GUESSES)
FREE_ON_RESUME = ("runtime.", "data.path", *SCORING, *_LAYOUT)  # the data's hash guards the last


@dataclass
class RunFolder:
    path: Path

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

    def clear(self) -> None:
        """Remove what a run writes, and nothing that the user put here."""
        for name in (RECORD, WEIGHTS, METRICS, HISTORY, DRIFT):
            (self.path / name).unlink(missing_ok=True)
        shutil.rmtree(self.path / BOARD, ignore_errors=True)
        for checkpoint in (self.path / CHECKPOINTS).glob("step-*"):
            checkpoint.unlink()

    def hold_untrained(self, model: TrainedModel, config: Config, *, resume: bool) -> None:
        """A model that needed no training. It never replaces a run that was to be resumed."""
        if resume and load_checkpoint(self.path / CHECKPOINTS):
            raise DistdiffError(f"Cannot resume {self.path}: its data has changed.")
        self.clear()
        self.write_config(config)
        save_model(model, self.path)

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

    def board(self, resumed_at: int) -> SummaryWriter:
        """Whatever an earlier process logged after that step is withdrawn."""
        return SummaryWriter(str(self.path / BOARD), purge_step=resumed_at + 1)

    def log_epoch(
        self, board: SummaryWriter | None, report: EpochReport, record: Mapping[str, Any]
    ) -> None:
        assert board is not None
        images, progress = draw_figures(report), record["progress"]
        log_scalars(board, report)
        log_images(board, images, report.step)
        board.flush()
        write_atomically(self.path / HISTORY, pd.DataFrame(progress["history"]).to_csv(index=False))
        if images and progress["best_epoch"] == report.epoch:
            picture = io.BytesIO()
            Image.fromarray(np.hstack([images["curve"], images["error_by_step"]])).save(
                picture, "PNG"
            )
            write_atomically(self.path / DRIFT, picture.getvalue())
