"""A run or an update in a folder: checkpoints, logs and signals around every phase."""

import shutil
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch

from distdiff.config import Config, changed
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, TooShortError, warn
from distdiff.evaluation.held_out import compare_stopping, score_test_split
from distdiff.evaluation.scoring import Progress, silently
from distdiff.fitting.fit import refit, without_training
from distdiff.fitting.update import update
from distdiff.forecasting.model_files import CHECKPOINTS, CONFIG, folder_of, read_model
from distdiff.forecasting.stored import load_model, save_model
from distdiff.runtime.journal import Journal, State
from distdiff.runtime.ranks import Ranks
from distdiff.signals import deferred_signals
from distdiff.sources import load_panel
from distdiff.storage import is_vacant, locked, refuse_overwriting
from distdiff.training.checkpointer import checkpointing
from distdiff.training.checkpoints import load_checkpoint
from distdiff.training.folder import RunFolder
from distdiff.training.trackers import tracker_classes
from distdiff.training.trainer import Trainer


def _begin(trainer: Trainer, journal: Journal, folder: RunFolder, *, resume: bool) -> None:
    config, ranks = trainer.config, trainer.ranks
    if checkpoint := resume and ranks.from_main(lambda: folder.load(config, trainer.fingerprint)):
        trainer.restore(*checkpoint)
        journal.restore(*checkpoint)
        # The stored config has been given as if the user had asked for all of it.
        trainer.config = config.model_copy(update={"asked": checkpoint[1]["config"]["asked"]})
    else:
        if resume:
            warn(f"{folder.path} holds no checkpoint, so training starts from the beginning.")
        ranks.from_main(lambda: folder.clear(keep_model=resume))
    ranks.from_main(lambda: folder.write_config(config))


def _state(trainer: Trainer, journal: Journal) -> State:
    (groups, record), (results, labels) = trainer.state(), journal.state()
    origin = {"config": trainer.config.model_dump(mode="json"), "data_sha256": trainer.fingerprint}
    return groups | results, record | labels | origin


def train_run(
    config: Config,
    path: Path,
    ranks: Ranks,
    progress: Progress = silently,
    on_start: Callable[[Trainer], None] = silently,
    on_epoch: Callable[[Trainer], None] = silently,
    *,
    resume: bool = False,
    overwrite: bool = False,
    score: bool = True,
) -> dict[str, Any] | None:
    """Train into a folder. Returns the test scores, if the config holds out a test split."""
    folder, journal = RunFolder(path), Journal(ranks)
    ranks.from_main(lambda: len(tracker_classes(config)))  # a wrong name is refused first
    with ExitStack() as stack:
        panel = ranks.patiently_from_main(lambda: load_panel(config))
        claim = folder.claimed(resume=resume, overwrite=overwrite)
        try:
            trainer = Trainer(config, panel, ranks)
        except TooShortError as error:
            model = without_training(config, panel, ranks, error)
            ranks.from_main(lambda: stack.enter_context(claim))
            ranks.from_main(lambda: folder.hold_untrained(model, config, resume=resume))
            return None
        stop = stack.enter_context(deferred_signals())  # on all ranks, before anything is written
        ranks.from_main(lambda: stack.enter_context(claim))
        _begin(trainer, journal, folder, resume=resume)
        config, state = trainer.config, partial(_state, trainer, journal)
        logged = trainer.progress.step + bool(trainer.progress.final_t_delta)
        ranks.patiently_from_main(lambda: stack.enter_context(folder.logs(config, logged)))
        saver = stack.enter_context(
            checkpointing(path, ranks, config.runtime.checkpoint_seconds, state, stop)
        )

        on_start(trainer)
        while not trainer.finished:
            report = trainer.run_epoch(saver.pause, partial(progress, "Training"))
            on_epoch(trainer)
            saver.pause(partial(folder.log_epoch, report))
        if pilot := trainer.conclude():
            saver.pause(partial(folder.log_final_pilot, pilot))
        journal.pause = saver.pause
        model = refit(trainer, panel, journal, progress)
        saver.wait()
        ranks.from_main(lambda: folder.save(model))
        if not (score and len(trainer.dataset.test)):
            return None
        scoring = model.scored, trainer.dataset, config, journal, progress
        metrics = score_test_split(*scoring) | trainer.shortcuts
        if config.preset == "paper":
            metrics["paper"] = compare_stopping(*scoring)
        ranks.from_main(lambda: folder.write_scores(metrics, trainer.progress.step))
        return metrics


def update_run(
    run: Path, data: Path, out: Path, asked: Config, ranks: Ranks, progress: Progress, resume: bool
) -> None:
    """Save the model of `run`, continued on `data`, into a new folder."""

    def check_folder() -> None:
        refuse_overwriting([out], [data])
        unfinished = (out / CHECKPOINTS).is_dir() and not (out / CONFIG).exists()
        if not (is_vacant(out) or (unfinished and resume)):
            remedy = "Add --resume to continue it, or choose" if unfinished else "Choose"
            raise DistdiffError(f"{out} is already in use. {remedy} another --out.")

    def begin() -> tuple[Panel, dict[str, Any], State | None]:
        panel = model.read(data, asked.reading)
        weights = read_model(folder_of(run))
        origin = {"weights_sha256": weights["weights_sha256"], "data_sha256": panel.fingerprint}
        checkpoint = load_checkpoint(out / CHECKPOINTS)
        if checkpoint and not origin.items() <= checkpoint[1].items():
            raise DistdiffError(f"Cannot resume {out}: it began with another model or other data.")
        stack.enter_context(locked(out))
        return panel, origin | {"progress": {"step": 0}}, checkpoint

    def state() -> State:
        groups, record = journal.state()
        return groups, record | origin

    ranks.from_main(check_folder)
    model = load_model(run, torch.device("cpu"), ranks)
    with ExitStack() as stack:
        (panel, origin, checkpoint), journal = ranks.from_main(begin), Journal(ranks)
        if checkpoint:
            journal.restore(*checkpoint)
        source = {"data.path": str(data.absolute()), "data.dataset": None}
        reading = asked.reading.model_dump(exclude_defaults=True)
        own = {"reading": reading, "runtime": asked.runtime.model_dump()}
        config = changed(model.config, source | own)
        seconds = config.runtime.checkpoint_seconds
        with deferred_signals() as stop, checkpointing(out, ranks, seconds, state, stop) as saver:
            journal.pause = saver.pause
            model = update(model, config, panel, journal, progress)
            ranks.from_main(lambda: save_model(model, out))
        ranks.from_main(lambda: shutil.rmtree(out / CHECKPOINTS, ignore_errors=True))
