"""Flags that several commands share, and the settings that they stand for."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from distdiff.config.loading import Settings, given, parse_assignments, read_settings
from distdiff.errors import DistdiffError


def _text(*names: str, help: str, metavar: str, panel: str | None = None) -> Any:
    return Option(*names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


def _reading(*names: str, help: str, metavar: str) -> Any:
    return _text(*names, help=help, metavar=metavar, panel="Reading a file (detected unless given)")


Run = Annotated[Path, Argument(help="A run's folder, or a saved model.", show_default=False)]
Data = Annotated[Path | None, _text(help="A table of your own series.", metavar="FILE")]
ConfigFile = Annotated[Path | None, _text("--config", help="Settings in YAML.", metavar="FILE")]
Preset = Annotated[str | None, _text(help="The recipe to start from.", metavar="default|paper")]
Context = Annotated[int | None, Option(help="Steps of history: 192 unless the data is short.")]
Epochs = Annotated[int | None, Option(help="Most epochs.")]
MaxSteps = Annotated[int | None, Option(help="Most optimiser steps of a training.")]
Seed = Annotated[int | None, Option(help="Seed of the random numbers.")]
Assignments = Annotated[
    list[str] | None, _text("--set", help="Any setting; repeatable.", metavar="SECTION.KEY=VALUE")
]
Sampler = Annotated[
    str | None, _text(help="calibrated (default), early, full or instance.", metavar="NAME")
]
Samples = Annotated[int | None, Option(help="Samples per forecast.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Address = Annotated[str | None, _text(help="Join this Ray cluster.", metavar="HOST:PORT")]

TimeColumn = Annotated[str | None, _reading(help="Column of times.", metavar="NAME")]
IdColumn = Annotated[str | None, _reading(help="Column of series names.", metavar="NAME")]
Targets = Annotated[
    list[str] | None, _reading("--target", help="Column to forecast; repeatable.", metavar="NAME")
]
Frequency = Annotated[str | None, _reading(help="Time step, such as h or MS.", metavar="ALIAS")]
Timezone = Annotated[str | None, _reading(help="Such as Europe/Berlin.", metavar="ZONE")]
DateOrder = Annotated[str | None, _reading(help="Order within dates.", metavar="dmy|mdy|ymd")]


def reading_settings(
    time_column: str | None,
    id_column: str | None,
    targets: list[str] | None,
    frequency: str | None,
    timezone: str | None,
    date_order: str | None,
) -> Settings:
    return given(
        {
            "reading.time_column": time_column,
            "reading.id_column": id_column,
            "reading.targets": targets or None,
            "reading.frequency": frequency,
            "reading.timezone": timezone,
            "reading.date_order": date_order,
        }
    )


def training_settings(
    data: Path | None,
    preset: str | None,
    context: int | None,
    epochs: int | None,
    max_steps: int | None,
    seed: int | None,
) -> Settings:
    return given(
        {
            "data.path": data and str(data),
            "preset": preset,
            "data.context": context,
            "training.epochs": epochs,
            "training.max_steps": max_steps,
            "training.seed": seed,
        }
    )


def layers(file: Path | None, flags: Settings, assignments: list[str] | None) -> list[Settings]:
    """`--config`, then flags, then `--set`: the later wins."""
    return [read_settings(file) if file else {}, flags, parse_assignments(assignments or [])]


def assigned(assignments: list[str] | None, allowed: tuple[str, ...]) -> Settings:
    """`--set` for a command that only some settings can affect."""
    settings = parse_assignments(assignments or [])
    for key in settings:
        if not key.startswith(allowed):
            choices = ", ".join(f"{prefix}*" if prefix[-1] == "." else prefix for prefix in allowed)
            raise DistdiffError(f"{key} cannot be set for this command, which takes {choices}.")
    return settings
