"""A fit or an update in a folder. Only the main rank touches it, so machines share no disk."""

import io
import shutil
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from PIL import Image

from distdiff.config.loading import changed, differences, dump_config, stored_config
from distdiff.config.schema import Config
from distdiff.data.panel import Panel
from distdiff.diffusion.pilot_result import PilotResult
from distdiff.errors import DistdiffError, warn
from distdiff.evaluation.held_out import compare_stopping, score_test_split
from distdiff.evaluation.metrics import SCORES
from distdiff.evaluation.scoring import Progress, silently
from distdiff.migrations import Record
from distdiff.model.files import (
    BOARD,
    CHECKPOINTS,
    CONFIG,
    DRIFT,
    HISTORY,
    METRICS,
    NEXT_RECORD,
    RECORD,
    WEIGHTS,
    folder_of,
    read_model,
)
from distdiff.model.model import Model
from distdiff.model.stored import load_model, save_model
from distdiff.named import application
from distdiff.runtime.ranks import Ranks
from distdiff.sources import load_panel
from distdiff.storage import is_vacant, locked, refuse_overwriting, write_atomically, write_json
from distdiff.training.checkpoints import load_checkpoint
from distdiff.training.event_log import EventLog, scalars_of
from distdiff.training.figure_process import draw_figures
from distdiff.training.fit import fit
from distdiff.training.loop import Loop
from distdiff.training.reports import EpochReport
from distdiff.training.run import CheckpointedRun
from distdiff.training.step import State
from distdiff.training.trackers import Trackers, tracker_names
from distdiff.training.trainer import Trainer
from distdiff.training.update import update

SCORING = tuple(
    f"evaluation.{key}"
    for key in ("sampler", "samples", "mean", "stop", "stride", "windows", "teraflops")
)
# The data's hash guards the options that only say how to find it in its file.
_LAYOUT = tuple(
    f"reading.{key}"
    for key in (
        "header_row",
        "layout",
        "time_column",
        "time_format",
        "missing",
        "id_column",
        "targets",
        "frequency",
    )
)
FREE_ON_RESUME = ("runtime.", "logging.", "data.path", *SCORING, *_LAYOUT)


class RunFolder(CheckpointedRun):
    """A run that also keeps its config, logs, model and scores."""

    trainer: Trainer | None = None

    def __init__(
        self,
        path: Path,
        ranks: Ranks,
        progress: Progress = silently,
        *,
        resume: bool = False,
        overwrite: bool = False,
    ) -> None:
        super().__init__(path, ranks, progress)
        self.resume, self.overwrite = resume, overwrite

    def _claim(self) -> State | None:
        """Become the folder's only writer, and load the checkpoint to resume from, if any."""
        if not is_vacant(self.path):
            if not (self.path / CONFIG).is_file():
                raise DistdiffError(f"{self.path} exists and is not a run. Choose another --out.")
            if not (self.resume or self.overwrite):
                raise DistdiffError(
                    f"{self.path} already holds a run. Add --resume to continue it or --overwrite "
                    "to replace it, or choose another --out."
                )
        self.enter_context(locked(self.path))
        return load_checkpoint(self.path / CHECKPOINTS) if self.resume else None

    def _clear(self, *names: str) -> None:
        """Remove these files, the logs and the checkpoints, and nothing that the user put here."""
        shutil.rmtree(self.path / BOARD, ignore_errors=True)
        for path in (
            *(self.path / name for name in names),
            *(self.path / CHECKPOINTS).glob("step-*"),
        ):
            path.unlink(missing_ok=True)

    def _prepare(self, trainer: Trainer) -> State | None:
        """A resumed run's model, scores and history stay until new ones replace them."""
        config = trainer.config
        if checkpoint := self._claim():
            changes = differences(stored_config(checkpoint[1]["config"]), config, FREE_ON_RESUME)
            if checkpoint[1]["data_sha256"] != trainer.fingerprint:
                changes.insert(
                    0, f"the data in {config.data.path or config.data.dataset} has changed"
                )
            if changes:
                raise DistdiffError(
                    f"Cannot resume {self.path}: {'; '.join(changes)}. Undo that, or start anew."
                )
        elif self.resume:
            warn(f"{self.path} holds no checkpoint, so training starts from the beginning.")
            self._clear()
        else:
            self._clear(RECORD, NEXT_RECORD, WEIGHTS, METRICS, HISTORY, DRIFT)
        write_atomically(self.path / CONFIG, dump_config(config))
        return checkpoint

    def begin(self, trainer: Trainer) -> None:
        self.trainer, config = trainer, trainer.config
        self.defer_signals()  # on all ranks, before anything is written
        if checkpoint := self.ranks.from_main(lambda: self._prepare(trainer)):
            trainer.restore(*checkpoint)
            # The stored config has been given as if the user had asked for all of it.
            config = trainer.config = config.model_copy(
                update={"asked": checkpoint[1]["config"]["asked"]}
            )

        def open_logs() -> None:
            step = trainer.progress.step + bool(trainer.progress.final_t_delta)
            self.events = self.enter_context(EventLog(self.path / BOARD, step))
            self.events.config(config)
            self.trackers = self.enter_context(
                closing(Trackers(config, self.path.absolute().name, self.path))
            )

        self.ranks.patiently_from_main(open_logs)
        origin = {"config": config.model_dump(mode="json"), "data_sha256": trainer.fingerprint}
        self.open(origin, checkpoint, config.runtime.checkpoint_seconds)

    def reported(self, loop: Loop, report: EpochReport | PilotResult) -> None:
        self.pause(partial(self._log, report) if loop is self.trainer else silently)

    def _log(self, report: EpochReport | PilotResult, record: Record) -> None:
        """The final pilot is logged one step after the last epoch, whose own pilot stays."""
        progress, final = record["progress"], isinstance(report, PilotResult)
        images, step = draw_figures(report), progress["step"] + final
        self.events.log(report, images, step)
        self.trackers.log(scalars_of(report), images, step)
        write_atomically(self.path / HISTORY, pd.DataFrame(progress["history"]).to_csv(index=False))
        if images and (final or progress["best_epoch"] == progress["epoch"]):
            halves = np.hstack([images["drift/curve"], images["drift/error_by_step"]])
            Image.fromarray(halves).save(picture := io.BytesIO(), "PNG")
            write_atomically(self.path / DRIFT, picture.getvalue())

    def save(self, model: Model, config: Config) -> None:
        """The scores of an earlier model go only once that model has."""
        # A model that needed no training never replaces a run that was to be resumed.
        if not self.trainer:
            if self._claim():
                raise DistdiffError(f"Cannot resume {self.path}: its data has changed.")
            write_atomically(self.path / CONFIG, dump_config(config))
        self.writing.result()
        save_model(model, self.path)
        (self.path / METRICS).unlink(missing_ok=True)
        if not self.trainer:
            self._clear(HISTORY, DRIFT)

    def score(self, model: Model, trainer: Trainer) -> Record:
        """Score the test split, and write `metrics.json`."""

        def progress(label: str, done: int, of: int) -> None:
            self.progress(label, done, of)
            self.pause(save=False)

        def write() -> None:
            write_json(self.path / METRICS, metrics)
            # Trackers drop a step that lies before an earlier one, such as the final pilot's.
            scores: Record = {f"test/{name}": metrics[name] for name in SCORES}
            self.trackers.log(scores, {}, trainer.progress.step + 1)

        metrics = score_test_split(model, trainer.dataset, self.ranks, progress) | trainer.shortcuts
        if model.config.preset == "paper":
            metrics["paper"] = compare_stopping(model, trainer.dataset, self.ranks, progress)
        self.ranks.from_main(write)
        return metrics


def train_run(config: Config, run: RunFolder, *, score: bool = True) -> Record | None:
    """Train into a folder. Returns the test scores, if the config holds out a test split."""
    run.ranks.from_main(lambda: len(tracker_names(config)))  # a wrong name is refused first
    with run:
        model = fit(config, run.ranks.patiently_from_main(lambda: load_panel(config)), run)
        run.ranks.from_main(lambda: run.save(model, config))
        if score and run.trainer and len(run.trainer.dataset.test):
            return run.score(model.scored, run.trainer)
    return None


def update_run(
    source: Path, data: Path, asked: Config, run: CheckpointedRun, *, resume: bool
) -> None:
    """Save the model of `source`, continued on `data`, into a new folder."""
    out, ranks = run.path, run.ranks

    def begin() -> tuple[Panel, Record, State | None]:
        refuse_overwriting([out], [data])
        unfinished = (out / CHECKPOINTS).is_dir() and not (out / CONFIG).exists()
        if not (is_vacant(out) or (unfinished and resume)):
            remedy = "Add --resume to continue it, or choose" if unfinished else "Choose"
            raise DistdiffError(f"{out} is already in use. {remedy} another --out.")
        panel = application("inputs:read_for")(model, data, options=asked.reading)
        weights = read_model(folder_of(source))["weights_sha256"]
        origin = {"weights_sha256": weights, "data_sha256": panel.fingerprint}
        checkpoint = load_checkpoint(out / CHECKPOINTS)
        if checkpoint and not origin.items() <= checkpoint[1].items():
            raise DistdiffError(f"Cannot resume {out}: it began with another model or other data.")
        run.enter_context(locked(out))
        return panel, origin, checkpoint

    model = load_model(source, torch.device("cpu"), ranks)
    with run:
        panel, origin, checkpoint = ranks.from_main(begin)
        own = {
            "reading": asked.reading.model_dump(exclude_defaults=True),
            "runtime": dict(asked.runtime),
        }
        config = changed(
            model.config, own | {"data": {"path": str(data.absolute()), "dataset": None}}
        )
        run.defer_signals()
        run.open(origin, checkpoint, config.runtime.checkpoint_seconds)
        model = update(model.with_config(config), panel, run)
        run.wait()
        ranks.from_main(lambda: save_model(model, out))
        ranks.from_main(lambda: shutil.rmtree(out / CHECKPOINTS, ignore_errors=True))
