"""The reference of the Python interface, the commands and the settings, from the code."""

import inspect
import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields

import typer
from pydantic.fields import FieldInfo

from distdiff import Denoiser, Forecaster, JointDenoiser, Method, parts, read_series, register
from distdiff.cli import app
from distdiff.config import Config
from distdiff.config.schema import Section
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, DistdiffWarning
from distdiff.evaluation.report import Backtest


def _entries(rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"- {name}: {' '.join(meaning.split())}\n" for name, meaning in rows)


def settings() -> str:
    def entry(name: str, field: FieldInfo) -> list[str]:
        usual = "" if field.default in (None, {}, ()) else json.dumps(field.default).strip('"')
        return [f"`{name}`" + f" ({usual})" * bool(usual), str(field.description)]

    sections = {name: type(values) for name, values in Config() if isinstance(values, Section)}
    return "\n".join(
        f"### `{section}`\n\n{_entries(entry(*pair) for pair in kind.model_fields.items())}"
        for section, kind in sections.items()
    )


def _call(name: str, function: Callable, known: set[str] | None = None) -> str:
    """Explain each argument that is not `known` yet. It fails on one that its docstring lacks."""
    text, _, listed = (inspect.getdoc(function) or "").partition("\n\nArgs:\n")
    pieces = re.split(r"(?m)^    (\w+): ", listed)[1:]
    meanings = dict(zip(pieces[::2], (" ".join(one.split()) for one in pieces[1::2]), strict=True))
    arguments = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in arguments])
    known = set() if known is None else known
    rows = [[f"`{p.name}`", meanings[p.name]] for p in arguments if meanings[p.name] not in known]
    known.update(meanings.values())
    entries = f"\n{_entries(rows)}" if rows else ""
    return f"### `{name}`\n\n`{name.rpartition('.')[2]}{bare}`\n\n{text}\n{entries}"


def _attributes(kind: type, names: Iterable[str]) -> str:
    """From the strings that follow them in the source."""
    meanings = dict(re.findall(r'(?m)^    (\w+):.*\n    """(.*)"""', inspect.getsource(kind)))
    rows = ([f"`{n}`", meanings.get(n) or str(inspect.getdoc(getattr(kind, n)))] for n in names)
    return _entries(rows)


def _extensible(kind: type, attributes: Sequence[str], methods: Sequence[str] = ()) -> str:
    """A class that users subclass or are handed, with only those of its members that are public."""

    def row(name: str) -> list[str]:
        arguments = [p for p in inspect.signature(getattr(kind, name)).parameters if p != "self"]
        return [f"`{name}({', '.join(arguments)})`", str(inspect.getdoc(getattr(kind, name)))]

    entries = _attributes(kind, attributes) + _entries(map(row, methods))
    return f"### `{kind.__name__}`\n\n{inspect.getdoc(kind)}\n" + f"\n{entries}" * bool(entries)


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
    public, known = [name for name in vars(Forecaster) if not name.startswith("_")], set[str]()
    properties = [name for name in public if isinstance(getattr(Forecaster, name), property)]
    sections = [
        _call("Forecaster", Forecaster, known),
        _attributes(Forecaster, properties),
        *(
            _call(f"Forecaster.{n}", getattr(Forecaster, n), known)
            for n in public
            if n not in properties
        ),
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


def commands() -> str:
    listed = typer.main.get_command(app).commands.items()  # type: ignore[attr-defined]
    return _entries([f"`{name}`", command.help] for name, command in listed)
