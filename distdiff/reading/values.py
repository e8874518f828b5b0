"""Numbers that are not measurements: infinities, and sentinels such as -9999."""

from collections.abc import Iterator

import numpy as np

from distdiff.errors import counted, listing, option
from distdiff.reading.readings import Observations

_SENTINELS = np.array(
    [-99, -99.9, -99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999]
)
_SENTINELS = np.concatenate([_SENTINELS, -_SENTINELS[3:]])


def _sentinels(values: np.ndarray) -> list[float]:
    """Runs of nines, or any value that comes again and again, far outside all the others."""
    extremes = np.fmin.reduce(values), np.fmax.reduce(values)
    suspects = [v for v in extremes if v in _SENTINELS or (v and np.count_nonzero(values == v) > 2)]
    if not suspects:
        return []
    others = values[(values > extremes[0]) & (values < extremes[1])]
    if not len(others) or (
        len(np.unique(others[:1000])) < 10 and not np.isin(suspects, _SENTINELS).any()
    ):
        return []
    low, high = others.min(), others.max()

    def far(value: float) -> bool:
        margin = (high - low) * (0.5 if value in _SENTINELS else 1.5)
        return not low - margin <= value <= high + margin or (value <= -99 and low >= 0)

    return [value for value in suspects if far(value)]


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
        if missing or infinite.any():
            values = np.where(infinite | np.isin(values, missing), np.nan, values)
        for value in _sentinels(values):
            suspects.setdefault(value, []).append(name)
        yield name, values
    for value, names in suspects.items():
        masking = option("reading.missing", int(value) if value % 1 == 0 else float(value))
        notes.append(
            f"{value:.10g} in {listing(names)} looks like a marker of missing values, but was kept "
            f"as a number. To mask it, use {masking}"
        )
