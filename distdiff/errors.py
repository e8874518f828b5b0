"""What distdiff raises and warns with, and the wording that its messages share."""

import difflib
import warnings
from collections.abc import Iterable


class DistdiffError(ValueError):
    """A problem that the user can mend. The message names the cause and the remedy."""

    exit_status = 2


class DivergedError(DistdiffError):
    """Training produced a value that is not finite."""

    exit_status = 1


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
