"""What distdiff raises and warns with, and the wording that its messages share."""

import difflib
import shlex
import warnings
from collections.abc import Iterable
from contextvars import ContextVar


class DistdiffError(ValueError):
    """A problem that the user can mend. The message names the cause and the remedy."""

    exit_status = 2


class TooShortError(DistdiffError):
    """No series has enough values for the job."""


class DivergedError(DistdiffError):
    """Training produced a value that is not finite."""

    exit_status = 1


class NotFiniteError(DistdiffError):
    """A network's forecast holds NaN or infinity."""


class SearchFailedError(DistdiffError):
    """Every trial of a search failed."""

    exit_status = 1


class RankLostError(DistdiffError):
    """Another process of the job died or hung."""

    exit_status = 1


class StoppedError(DistdiffError):
    """A signal ended the work, after its state was saved."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.exit_status = 128 + signal_number


class DistdiffWarning(UserWarning):
    """Something about the data or the run that the user should know."""


def warn(message: str) -> None:
    warnings.warn(message, DistdiffWarning, stacklevel=3)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items and count the rest."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown(kind: str, given: object, choices: Iterable[object]) -> DistdiffError:
    """The error for a name that is not among the choices, with the nearest one."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(given).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    return DistdiffError(
        f"Unknown {kind} {str(given)!r}.{hint} Choose from {listing(names.values(), 20)}."
    )


ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
FLAGS = {
    "preset": ("preset", "NAME"),
    "data.dataset": ("dataset", "NAME"),
    "data.path": ("data", "FILE"),
    **{f"data.{key}": (key, "N") for key in ("horizon", "context")},
    "data.borders": ("borders", "A,B"),
    **{f"training.{key}": (key, "N") for key in ("epochs", "max_steps", "seed")},
    "training.objective": ("objective", "mse|mae|crps"),
    "evaluation.sampler": ("sampler", "calibrated|early|full|instance"),
    **{f"evaluation.{key}": (key, "N") for key in ("samples", "stride", "seed")},
    "reading.header_row": ("header_row", "N"),
    "reading.layout": ("layout", "columns|rows|grid"),
    **{f"reading.{key}": (key, "COLUMN") for key in ("time_column", "id_column")},
    "reading.targets": ("target", "COLUMN"),
    "reading.time_format": ("time_format", "FORMAT"),
    "reading.frequency": ("frequency", "STEP"),
    "reading.aggregate": ("aggregate", "mean|sum|min|max|last"),
    "reading.fill": ("fill", "NUMBER"),
    "reading.timezone": ("timezone", "ZONE"),
    "reading.date_order": ("date_order", "dmy|mdy|ymd"),
    **{f"reading.{key}": (key, "A,B") for key in ("known", "observed", "static")},
    "reading.holidays": ("holidays", "COUNTRY"),
    "reading.related": ("related", "A,B"),
}
"""The settings that have a flag: its name, and what it takes."""


def cli_or_python(command_line: str, python: str) -> str:
    """The wording for the way that the user came in."""
    return command_line if ON_COMMAND_LINE.get() else python


def option(key: str, value: object = None) -> str:
    """A setting as this user would give it: a flag, or an argument in Python."""
    name = key.rpartition(".")[2]
    if not ON_COMMAND_LINE.get():
        return f"{name}=..." if value is None else f"{name}={value!r}"
    flag = f"--{FLAGS[key][0].replace('_', '-')} " if key in FLAGS else f"--set {key}="
    if value is None:
        return flag.strip() + "..." * (key not in FLAGS)
    if value == []:
        return f"--set '{key}=[]'"
    values = value if isinstance(value, list) else [value]
    return " ".join(flag + shlex.quote(str(one)) for one in values)
