"""Flags that several commands share, and the settings that they stand for."""

import shlex
from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from distdiff.config.loading import field_of, parse_assignments, read_settings
from distdiff.errors import FLAGS, DistdiffError
from distdiff.settings import Settings


def text(*names: str, help: str, metavar: str) -> Any:
    return Option(*names, help=help, metavar=metavar, show_default=False)


def _plug_in(plugins: list[str] | None) -> list[str] | None:
    if plugins:
        from distdiff.methods.plugins import load_plugins

        load_plugins(plugins)
    return plugins


Run = Annotated[Path, Argument(help="A run's folder, or a saved model.", show_default=False)]
RunOrPrior = Annotated[
    Path | None,
    Argument(help="A run's folder or a saved model; else the shipped prior.", show_default=False),
]
History = Annotated[Path | None, text(help="The series; by default the run's own.", metavar="FILE")]
ConfigFile = Annotated[Path | None, text("--config", help="Settings in YAML.", metavar="FILE")]
Assignments = Annotated[
    list[str] | None, text("--set", help="Any setting; repeatable.", metavar="SECTION.KEY=VALUE")
]
Plugins = Annotated[
    list[str] | None,
    Option(
        "--plugin", help="Your own parts; repeatable.", metavar="FILE_OR_MODULE", callback=_plug_in
    ),
]
RunOut = Annotated[
    Path | None, text("--out", help="Run folder; by default a new one in runs/.", metavar="RUN")
]
Resume = Annotated[bool, Option("--resume", help="Continue where it stopped.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the run at --out.")]
Track = Annotated[bool, Option("--track", help="Let intervals follow their recent misses.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
DryRun = Annotated[
    bool, Option("--dry-run", help="Print the work and the memory, and train nothing.")
]
Address = Annotated[
    str | None,
    text(help="Join this Ray cluster; else RAY_ADDRESS, or a private Ray.", metavar="HOST:PORT"),
]

READING = [key for key in FLAGS if key.startswith("reading.")]
LENGTH = ["training.max_steps", "training.seed"]
TRAINING = ["data.path", "data.context", "data.borders", "preset", "training.epochs", *LENGTH]
_SAMPLING = ("method", "eta", "signal_floor", "spacing", "sampling_steps")
OF_STORED_MODELS = ("evaluation.", "runtime.", "reading.", *(f"diffusion.{k}" for k in _SAMPLING))
_COVARIATES = ("known", "observed", "static", "holidays", "related")
_TYPES = {"N": int, "NUMBER": float, "COLUMN": list[str], "A,B": list[str]}


def _parameter(key: str) -> Parameter:
    """A setting's flag, with the help that the schema gives it."""
    (name, metavar), panel = FLAGS[key], None
    if key in READING:
        panel = "Covariates" if name in _COVARIATES else "Reading a file (detected unless given)"
    field, kind = field_of(key), _TYPES.get(metavar, str)
    words = str(field.description).replace("`", "") + " Repeatable." * (metavar == "COLUMN")
    words += f" Default: {field.default}." if field.default else ""
    option = Option(help=words, metavar=metavar, rich_help_panel=panel, show_default=False)
    annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _setting(key: str, value: Any) -> Any:
    if FLAGS[key][1] == "A,B":
        return [part.strip() for listed in value for part in listed.split(",")]
    if key.endswith("_column") and len(value) == 1:
        return [] if value == ["[]"] else value[0]
    return value


def with_flags(*keys: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags of these settings. Those that are given reach it as `flags`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def run(**arguments: Any) -> None:
            values = {key: arguments.pop(FLAGS[key][0]) for key in keys}
            flags = {k: _setting(k, v) for k, v in values.items() if v not in (None, [])}
            command(**arguments, flags=flags)

        own = (p for p in signature(command).parameters.values() if p.name != "flags")
        parameters = [*map(_parameter, keys), *(p.replace(kind=p.KEYWORD_ONLY) for p in own)]
        run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        return run

    return decorate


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
