"""The reference of the Python interface, the commands and the settings, from the code."""

import inspect
import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from typing import Any

import typer

from distdiff import Denoiser, Forecaster, JointDenoiser, Method, parts, read_series, register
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
    pieces = re.split(r"(?m)^    (\w+): ", listed)[1:]
    meanings = dict(zip(pieces[::2], (" ".join(one.split()) for one in pieces[1::2]), strict=True))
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


def _extensible(kind: type, attributes: Sequence[str], methods: Sequence[str] = ()) -> str:
    """A class that users subclass or are handed, with only those of its members that are public."""

    def row(name: str) -> list[str]:
        arguments = [p for p in inspect.signature(getattr(kind, name)).parameters if p != "self"]
        return [f"`{name}({', '.join(arguments)})`", str(inspect.getdoc(getattr(kind, name)))]

    tables = [_attributes(kind, attributes)] if attributes else []
    tables += [_table(["Method", "Returns"], map(row, methods))] if methods else []
    return "\n".join([f"### `{kind.__name__}`\n\n{inspect.getdoc(kind)}\n", *tables])


def own_parts() -> str:
    process = ["levels", "highest", "level", "noise", "target", "estimate", "start", "step"]
    history = ["context", "identity", "clock", "steps", "seasons", "horizon", "rows_per_window"]
    method = ["stages", "mixes_series", "process_type", "config", "process", "rows_per_window"]
    sections = [
        _call("register", register),
        *(
            f"{_extensible(kind, ())}\n{_call(f'{kind.__name__}.forward', kind.forward)}"
            for kind in (Denoiser, JointDenoiser)
        ),
        _extensible(Method, method, ["condition", "denoise", "losses"]),
        _extensible(parts.Stage, parts.Stage._fields),
        _extensible(parts.History, history),
        _extensible(parts.Batch, ["history", "target"]),
        _extensible(parts.Condition, parts.Condition._fields, ["restore"]),
        _extensible(parts.Level, parts.Level._fields),
        _extensible(parts.Draw, ["level", "noise"], ["normal"]),
        *(
            f"### `{f.__name__}({', '.join(inspect.signature(f).parameters)})`\n\n{f.__doc__}\n"
            for f in (parts.clean_future, parts.denoising_loss, parts.observed_mean)
        ),
        "### `Config`\n\nThe run's [settings](configuration.md#every-setting), as attributes.\n",
        f"### `LEVELS`\n\nThe levels of a quantile head: {parts.LEVELS}.\n",
        _extensible(parts.Process, ["alpha", "sigma"], process),
        _extensible(parts.Affine, (), ["velocity"]),
        _extensible(parts.Transition, parts.Transition._fields),
    ]
    return "\n".join(sections)


def python() -> str:
    names = (name for kind in Forecaster.__mro__ for name in vars(kind))
    public = [name for name in names if not name.startswith("_")]
    properties = [name for name in public if isinstance(getattr(Forecaster, name), property)]
    sections = [
        _call("Forecaster", Forecaster),
        _attributes(Forecaster, properties),
        *(_call(f"Forecaster.{n}", getattr(Forecaster, n)) for n in public if n not in properties),
        _call("read_series", read_series),
        f"### `Panel`\n\n{inspect.getdoc(Panel)} `len` counts them.\n",
        _attributes(Panel, ["names", "frequency", "warnings", "reading", "to_frame", "describe"]),
        f"### `Backtest`\n\n{inspect.getdoc(Backtest)}\n",
        _attributes(Backtest, [one.name for one in fields(Backtest)]),
        *(
            f"### `{kind.__name__}`\n\n{kind.__doc__}\n"
            for kind in (DistdiffError, DistdiffWarning)
        ),
    ]
    return "\n".join(sections)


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
    sections: list[str] = []
    shared: list[Any] = []
    for name, command in typer.main.get_command(app).commands.items():  # type: ignore[attr-defined]
        reading = [flag for flag in command.params if getattr(flag, "rich_help_panel", None)]
        own = [flag for flag in command.params if flag not in reading]
        more = " It takes the [flags for reading](#flags-for-reading) too." * bool(reading)
        sections.append(f"### `distdiff {name}`\n\n{command.help}{more}\n\n{_flags(own)}")
        shared = reading or shared
    return "\n".join([*sections, f"### Flags for reading\n\n{_flags(shared)}"])
