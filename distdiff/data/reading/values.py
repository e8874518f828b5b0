"""Numbers that are not measurements: infinities, and sentinels such as -9999."""

from collections.abc import Iterator

import numpy as np

from distdiff.data.reading.layout import Observations
from distdiff.errors import counted, listing

_SENTINELS = np.array(
    [-99, -99.9, -99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999]
)
_SENTINELS = np.concatenate([_SENTINELS, -_SENTINELS[3:]])


def _sentinels(values: np.ndarray) -> list[float]:
    """Runs of nines that stand far outside all the other values."""
    extremes = np.fmin.reduce(values), np.fmax.reduce(values)
    if not np.isin(extremes, _SENTINELS).any():
        return []
    others = values[~np.isin(values, _SENTINELS) & ~np.isnan(values)]
    if not len(others):
        return []
    low, high = others.min(), others.max()
    margin = (high - low) / 2
    far = [value for value in extremes if not low - margin <= value <= high + margin]
    return [
        value for value in extremes if value in _SENTINELS and (value in far or value < 0 <= low)
    ]


def cleaned(
    data: Observations, missing: tuple[float, ...], notes: list[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """Each target with what is declared missing masked. Suspects are reported, but kept."""
    suspects: dict[float, list[str]] = {}
    for name, values in data.targets.items():
        infinite = np.isinf(values)
        if infinite.any():
            notes.append(
                f"Column {name!r} has {counted(int(infinite.sum()), 'infinite value')}, taken as "
                f"missing, first in row {data.rows[infinite.argmax()]:,}."
            )
        values = np.where(infinite | np.isin(values, missing), np.nan, values)
        for value in _sentinels(values):
            suspects.setdefault(value, []).append(name)
        yield name, values
    for value, names in suspects.items():
        notes.append(
            f"{value:.10g} in {listing(names)} looks like a marker of missing values, but was kept "
            f"as a number. To mask it, use --set reading.missing={value:.10g}"
        )
