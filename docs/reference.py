"""The reference of the Python interface, the commands and the settings, from the code."""

import inspect
import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from typing import Any

import typer

from distdiff import Denoiser, Forecaster, read_series, register
from distdiff.cli import app
from distdiff.config import Config
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, DistdiffWarning
from distdiff.evaluation.report import Backtest


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def cell(text: str) -> str:
        return " ".join(text.split()).replace("|", "\\|")

    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(cell, line))} |\n" for line in lines)


def settings() -> str:
    rows = (
        [
            f"`{section}.{name}`",
            "" if field.default in (None, {}) else json.dumps(field.default).strip('"'),
            field.description,
        ]
        for section, values in Config()
        for name, field in getattr(type(values), "model_fields", {}).items()
    )
    return _table(["Key", "Default", "Meaning"], rows)


def _call(name: str, function: Callable) -> str:
    """Fails on an argument that its docstring does not explain."""
    text, _, listed = (inspect.getdoc(function) or "").partition("\n\nArgs:\n")
    parts = re.split(r"(?m)^    (\w+): ", listed)[1:]
    meanings = dict(zip(parts[::2], (" ".join(part.split()) for part in parts[1::2]), strict=True))
    arguments = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in arguments])
    rows = [[f"`{p.name}`", meanings[p.name]] for p in arguments]
    table = "\n" + _table(["Argument", "Meaning"], rows) if rows else ""
    return f"### `{name}`\n\n`{name.rpartition('.')[2]}{bare}`\n\n{text}\n{table}"


def _attributes(kind: type, names: Iterable[str]) -> str:
    """From the strings that follow them in the source."""
    meanings = dict(re.findall(r'(?m)^    (\w+):.*\n    """(.*)"""', inspect.getsource(kind)))
    rows = ([f"`{n}`", meanings.get(n) or str(inspect.getdoc(getattr(kind, n)))] for n in names)
    return _table(["Attribute", "Meaning"], rows)


def python() -> str:
    public = [name for name in vars(Forecaster) if not name.startswith("_")]
    properties = [name for name in public if isinstance(vars(Forecaster)[name], property)]
    parts = [
        _call("Forecaster", Forecaster),
        _attributes(Forecaster, properties),
        *(_call(f"Forecaster.{n}", getattr(Forecaster, n)) for n in public if n not in properties),
        _call("read_series", read_series),
        _call("register", register),
        f"### `Denoiser`\n\n{inspect.getdoc(Denoiser)}\n",
        _call("Denoiser.forward", Denoiser.forward),
        f"### `Panel`\n\n{inspect.getdoc(Panel)} `len` counts them.\n",
        _attributes(Panel, ["names", "frequency", "warnings", "reading", "to_frame", "describe"]),
        f"### `Backtest`\n\n{inspect.getdoc(Backtest)}\n",
        _attributes(Backtest, [one.name for one in fields(Backtest)]),
        *(
            f"### `{kind.__name__}`\n\n{kind.__doc__}\n"
            for kind in (DistdiffError, DistdiffWarning)
        ),
    ]
    return "\n".join(parts)


def _flags(parameters: Iterable[Any]) -> str:
    def row(flag: Any) -> list[str]:
        if flag.param_type_name == "argument":
            return [f"`{flag.name.upper()}`", flag.help]
        value = "" if flag.is_flag else f" {flag.metavar or 'N'}"
        usual = f" Default: {flag.default}." if flag.default and not flag.is_flag else ""
        return [f"`{' / '.join(flag.opts + flag.secondary_opts)}{value}`", flag.help + usual]

    return _table(["Argument", "Meaning"], map(row, parameters))


def commands() -> str:
    """The flags that many commands share are listed once."""
    parts: list[str] = []
    shared: list[Any] = []
    for name, command in typer.main.get_command(app).commands.items():  # type: ignore[attr-defined]
        reading = [flag for flag in command.params if getattr(flag, "rich_help_panel", None)]
        own = [flag for flag in command.params if flag not in reading]
        more = " It takes the [flags for reading](#flags-for-reading) too." * bool(reading)
        parts.append(f"### `distdiff {name}`\n\n{command.help}{more}\n\n{_flags(own)}")
        shared = reading or shared
    return "\n".join([*parts, f"### Flags for reading\n\n{_flags(shared)}"])
