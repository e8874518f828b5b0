"""`distdiff train`, `pretrain` and `update`."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from distdiff.cli import options as flag
from distdiff.config import Config, build_config, changed
from distdiff.config.catalogue import DEMO
from distdiff.config.files import shipped
from distdiff.config.loading import data_file, read_settings, source_name
from distdiff.display.terminal import progress_bar, say, show_scores
from distdiff.errors import DistdiffError
from distdiff.settings import Settings
from distdiff.storage import numbered_folder, refuse_overwriting

if TYPE_CHECKING:
    from distdiff.model.model import Model
    from distdiff.runtime.ranks import Ranks


@contextmanager
def joined(config: Config) -> Iterator["Ranks"]:
    from distdiff.runtime.ranks import Ranks, explained_silence
    from distdiff.runtime.threads import tune_process

    with explained_silence(config.runtime):
        ranks = Ranks(config.runtime)
        tune_process(config.runtime.threads)
        yield ranks
        ranks.close()


def files_of(run: Path | None, model: "Model") -> list[Path]:
    """What using a stored model must never write over: its own files and its data."""
    from distdiff.model.files import run_files

    return [*(run_files(run) if run else ()), *model.data_files]


_FROM_SCRATCH = {"model.prior": "none", "training.epochs": 20, "training.learning_rate": 0.002}


def _locate(
    base: Settings, layers: list[Settings], out: Path | None, resume: bool
) -> tuple[Path, Config]:
    """The run's folder and its config. Flags need not be repeated to resume it."""
    config = build_config(base, *layers)
    name = f"{source_name(config)}_{config.data.horizon}_{config.preset}"
    path = out or numbered_folder(Path("runs", name.removesuffix("_default")), resume=resume)
    if resume and (path / "config.yaml").is_file():
        return path, build_config(read_settings(path / "config.yaml"), *layers)
    return path, config


def _check_folder(path: Path, config: Config, config_file: Path | None) -> None:
    """A run may be trained again from its own stored config, but replaces no other input."""
    from distdiff.model.files import CHECKPOINTS, DRIFT, holds_model, run_files

    stored = holds_model(path) or (path / CHECKPOINTS).is_dir()
    inputs = data_file(config), None if stored else config_file
    refuse_overwriting([*run_files(path), path / DRIFT], inputs)


def _run(
    base: Settings,
    layers: list[Settings],
    config_file: Path | None,
    out: Path | None,
    resume: bool,
    overwrite: bool,
) -> tuple[Path, dict[str, Any] | None]:
    if resume and overwrite:
        raise DistdiffError("Give --resume or --overwrite, not both.")
    config, locate = build_config(base, *layers), partial(_locate, base, layers, out, resume)
    # Each rank needs its runtime settings before it can ask the main one for the rest.
    with joined(locate()[1] if resume else config) as ranks, progress_bar() as bar:
        from distdiff.cli.watching import WatchedRun
        from distdiff.training.folder import train_run

        path, final = ranks.from_main(locate)
        ranks.from_main(lambda: _check_folder(path, final, config_file))
        metrics = train_run(
            final, WatchedRun(path, ranks, bar.show, resume=resume, overwrite=overwrite)
        )
    return path, metrics


@flag.with_flags("data.dataset", "data.horizon", *flag.TRAINING, *flag.READING)
def train(
    flags: Settings,
    config_file: flag.ConfigFile = None,
    assignments: flag.Assignments = None,
    plugins: flag.Plugins = None,
    out: flag.RunOut = None,
    resume: flag.Resume = False,
    overwrite: flag.Overwrite = False,
    dry_run: flag.DryRun = False,
    ranks: Annotated[
        int | None, Option(min=1, help="For --dry-run: plan for so many ranks.")
    ] = None,
    device: Annotated[
        Literal["cpu", "cuda"] | None,
        Option(help="For --dry-run: plan for this device.", metavar="cpu|cuda"),
    ] = None,
) -> None:
    """Train a forecaster and score it on the test split."""
    layers = flag.layers(config_file, flags, assignments)
    if (ranks or device) and not dry_run:
        raise DistdiffError(
            "--ranks and --device are for --dry-run. A run's come from its launcher."
        )
    if dry_run:
        from distdiff.cli.planning import plan_training

        plan_training(_locate({"data.dataset": DEMO}, layers, out, resume)[1], device, ranks)
        return
    path, metrics = _run({"data.dataset": DEMO}, layers, config_file, out, resume, overwrite)
    if metrics:
        show_scores(metrics)
    run, trained = shlex.quote(str(path)), (path / "drift.png").exists()
    say(f"Saved {path}{', with its drift plot in drift.png' * trained}. Next:")
    say(f"  distdiff forecast {run}{flag.repeated(plugins)} --out forecast.csv --plot forecast.png")
    if trained:
        say(f"  tensorboard --logdir {run}")


@flag.with_flags(*flag.LENGTH)
def pretrain(
    flags: Settings,
    config_file: flag.ConfigFile = None,
    assignments: flag.Assignments = None,
    out: flag.RunOut = None,
    resume: flag.Resume = False,
    overwrite: flag.Overwrite = False,
) -> None:
    """Train a prior on an endless stream of synthetic series."""
    layers = flag.layers(config_file, flags, assignments)
    recipe = read_settings(shipped("configs/pretrain.yaml"))
    asked = {key: value for layer in layers for key, value in layer.items()}
    if any(asked.get(key, own) != own for key, own in recipe.items() if key.startswith("model.")):
        recipe |= _FROM_SCRATCH  # the shipped weights do not fit another network
    path, _ = _run(recipe, layers, config_file, out, resume, overwrite)
    run = shlex.quote(str(path))
    say(f"Saved {path}. Next:")
    say(f"  distdiff forecast {run} --data FILE --horizon H --out forecast.csv")
    say(f"  distdiff train --data FILE --horizon H --set model.prior={run}")


@flag.with_flags(*flag.READING)
def update(
    flags: Settings,
    run: flag.Run,
    data: Annotated[Path, Option(help="The older rows and the newer.", metavar="FILE")],
    out: Annotated[Path, Option(help="Folder for the updated model.", metavar="NEW_RUN")],
    resume: flag.Resume = False,
    assignments: flag.Assignments = None,
    plugins: flag.Plugins = None,
) -> None:
    """Continue a model on newer rows, and refresh its calibration."""
    settings = flags | flag.assigned(assignments, ("reading.", "runtime."))
    asked = changed(Config(), settings)
    with joined(asked) as ranks, progress_bar() as bar:
        from distdiff.training.folder import update_run
        from distdiff.training.run import CheckpointedRun

        update_run(run, data, asked, CheckpointedRun(out, ranks, bar.show), resume=resume)
    say(f"Saved {out}. Next:")
    say(f"  distdiff forecast {shlex.quote(str(out))}{flag.repeated(plugins)} --out forecast.csv")
