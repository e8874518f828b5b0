"""Numbers that are not measurements: infinities, and markers such as -9999."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from distdiff.errors import counted, listing, option

_NINES = np.array([-99, -99.9, -99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999])
_NINES = np.concatenate([_NINES, -_NINES[3:]])


def _suspects(values: np.ndarray) -> Iterator[tuple[float, bool]]:
    """Runs of nines, or any value that comes again and again, far outside all the others. With each
    comes whether it can only be a marker, and not a list price or a machine at its limit."""
    extremes = np.fmin.reduce(values), np.fmax.reduce(values)
    suspects = [v for v in extremes if v in _NINES or (v and np.count_nonzero(values == v) > 2)]
    others = values[(values > extremes[0]) & (values < extremes[1])] if suspects else values[:0]
    if not len(others):
        return
    varied, low, high = len(np.unique(others[:1000])) >= 10, others.min(), others.max()
    for value in suspects:
        impossible = value <= -99 and low >= 0
        far = max(low - value, value - high) > 1.5 * (high - low)
        if (varied or value in _NINES) and (far or impossible):
            yield float(value), impossible or (value in _NINES and (varied or value < 0))


def find_markers(
    columns: Mapping[str, np.ndarray], given: Sequence[float] | None, notes: list[str]
) -> list[float]:
    """The numbers that stand for a missing value: those given, or else those that clearly do."""
    found: dict[tuple[float, bool], list[str]] = {}
    for name, values in columns.items():
        for value, clear in _suspects(without(values, given or ())):
            found.setdefault((value, clear and given is None), []).append(name)
    for (value, masked), names in found.items():
        keep = option("reading.missing", [])
        mask = option("reading.missing", int(value) if value % 1 == 0 else value)
        notes.append(
            f"{value:.10g} in {listing(names)} was taken for a marker of missing values. To keep "
            f"it, use {keep}"
            if masked
            else f"{value:.10g} in {listing(names)} looks like a marker of missing values, but was "
            f"kept as a number. To mask it, use {mask}"
        )
    return sorted({*(given or ()), *(value for value, masked in found if masked)})


def without(values: np.ndarray, markers: Sequence[float]) -> np.ndarray:
    """Put gaps in place of the markers and of infinities."""
    unusable = np.isinf(values) | np.isin(values, markers) if markers else np.isinf(values)
    return np.where(unusable, np.nan, values) if unusable.any() else values


def note_infinities(columns: Mapping[str, np.ndarray], rows: pd.Index, notes: list[str]) -> None:
    for name, values in columns.items():
        if (infinite := np.isinf(values)).any():
            notes.append(
                f"Column {name!r} has {counted(int(infinite.sum()), 'infinite value')}, taken as "
                f"missing, first in row {rows[infinite.argmax()]:,}."
            )
