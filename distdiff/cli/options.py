"""Flags that several commands share, and the settings that they stand for."""

import shlex
from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from distdiff.config.loading import parse_assignments, read_settings
from distdiff.errors import DistdiffError
from distdiff.settings import Settings, given


def _text(*names: str, help: str, metavar: str, panel: str | None = None) -> Any:
    return Option(*names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


def _reading(*names: str, help: str, metavar: str) -> Any:
    return _text(*names, help=help, metavar=metavar, panel="Reading a file (detected unless given)")


def _covariate(help: str, metavar: str = "A,B") -> Any:
    return _text(help=help, metavar=metavar, panel="Covariates")


Run = Annotated[Path, Argument(help="A run's folder, or a saved model.", show_default=False)]
Data = Annotated[Path | None, _text(help="A table of your own series.", metavar="FILE")]
ConfigFile = Annotated[Path | None, _text("--config", help="Settings in YAML.", metavar="FILE")]
Preset = Annotated[
    str | None, _text(help="The recipe to start from.", metavar="default|paper|large")
]
Context = Annotated[int | None, Option(help="Steps of history; chosen from the data if unset.")]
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
RunOut = Annotated[
    Path | None, _text("--out", help="Run folder; by default a new one in runs/.", metavar="RUN")
]
Resume = Annotated[bool, Option("--resume", help="Continue the run.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the run at --out.")]
Track = Annotated[bool, Option("--track", help="Let intervals follow their recent misses.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Plugins = Annotated[
    list[str] | None,
    _text(
        "--plugin", help="Registers a network of your own; repeatable.", metavar="FILE_OR_MODULE"
    ),
]
Address = Annotated[str | None, _text(help="Join this Ray cluster.", metavar="HOST:PORT")]

RunOrPrior = Annotated[
    Path | None,
    Argument(
        help="A run's folder or a saved model; by default the shipped prior.", show_default=False
    ),
]
History = Annotated[
    Path | None, _text(help="The series; by default the run's own.", metavar="FILE")
]
OtherHorizon = Annotated[int | None, Option(help="Steps to forecast; by default the model's.")]

# Each `reading.*` setting that has a flag of its own.
_READING: dict[str, Any] = {
    "header_row": Annotated[
        int | None, _reading(help="Row of the names; 0 for none.", metavar="N")
    ],
    "layout": Annotated[
        str | None, _reading(help="A row per time, series or year.", metavar="columns|rows|grid")
    ],
    "time_column": Annotated[
        list[str] | None,
        _reading(help="Column of times; repeat it for their parts.", metavar="NAME"),
    ],
    "time_format": Annotated[
        str | None, _reading(help="Such as %d/%m/%Y, epoch or count.", metavar="FORMAT")
    ],
    "id_column": Annotated[
        list[str] | None, _reading(help="Column of series names; repeatable.", metavar="NAME")
    ],
    "targets": Annotated[
        list[str] | None,
        _reading("--target", help="Column to forecast; repeatable.", metavar="NAME"),
    ],
    "frequency": Annotated[
        str | None, _reading(help="Time step, such as h or MS.", metavar="STEP")
    ],
    "aggregate": Annotated[
        str | None, _reading(help="Join the rows of one step.", metavar="mean|sum|min|max|last")
    ],
    "fill": Annotated[
        float | None, _reading(help="Value of a step without a row.", metavar="NUMBER")
    ],
    "timezone": Annotated[str | None, _reading(help="Such as Europe/Berlin.", metavar="ZONE")],
    "date_order": Annotated[
        str | None, _reading(help="Order within dates.", metavar="dmy|mdy|ymd")
    ],
    "known": Annotated[list[str] | None, _covariate("Columns whose future is given.")],
    "observed": Annotated[list[str] | None, _covariate("Columns known up to the present.")],
    "static": Annotated[list[str] | None, _covariate("Columns with a value per series.")],
    "holidays": Annotated[str | None, _covariate("Public holidays of DE, DE-BY, ...", "COUNTRY")],
}


def _setting(name: str, value: Any) -> Any:
    if name in ("known", "observed", "static"):
        return [part.strip() for listed in value for part in listed.split(",")]
    return value[0] if name.endswith("_column") and len(value) == 1 else value


def with_reading(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags for reading a file, which reach it as the settings `reading`."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in _READING}
        reading = {f"reading.{k}": _setting(k, v) for k, v in flags.items() if v not in (None, [])}
        command(**arguments, reading=reading)

    own = [p for p in signature(command).parameters.values() if p.name != "reading"]
    added = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in _READING.items()
    ]
    run.__signature__ = Signature([*own, *added])  # type: ignore[attr-defined]
    return run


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


def plug_in(plugins: list[str] | None) -> None:
    if plugins:
        from distdiff.models.plugins import load_plugins

        load_plugins(plugins)


def repeated(plugins: list[str] | None) -> str:
    """The flags that a suggested command needs too."""
    return "".join(f" --plugin {shlex.quote(plugin)}" for plugin in plugins or ())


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
