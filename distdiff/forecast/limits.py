"""The least and the greatest value that a series can take, above all by the user's word."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from distdiff.config import Config
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, listing, unknown, warn

_FEW_COUNTS = 28
Limits: TypeAlias = Sequence[float | None] | Mapping[Any, Sequence[float | None]] | None


def _pair(given: Any) -> tuple[float, float]:
    try:
        low, high = (
            side * np.inf if value in (None, "") else float(value)
            for side, value in zip((-1, 1), given, strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if isinstance(given, str) or not low < high:
        raise DistdiffError(
            f"Limits are a lower and a higher number, either of which may be left open, such as 0 "
            f"and 100. Got {given!r}."
        )
    return low, high


def parse_limits(texts: Sequence[str]) -> dict[Any, Sequence[float | None]]:
    """Read `LOW,HIGH` for all series, and `NAME=LOW,HIGH` for one."""
    parts = (text.rpartition("=") for text in texts)
    return {name or None: _pair(numbers.split(",")) for name, _, numbers in parts}


def limits_of(panel: Panel, config: Config, limits: Limits, *, non_negative: bool) -> np.ndarray:
    """[series, 2], infinite where there is none. The name None stands for all other series."""
    named = dict(limits) if isinstance(limits, Mapping) else {None: limits}
    others = named.pop(None, None)
    bounds = np.tile(_pair((None, None) if others is None else others), (len(panel), 1))
    places = {name: place for place, name in enumerate(panel.names)} if named else {}
    for name, pair in named.items():
        if str(name) not in places:
            raise unknown("series", name, panel.names)
        bounds[places[str(name)]] = _pair(pair)
    low, high = (one.reduceat(panel.values, panel.offsets) for one in (np.fmin, np.fmax))
    if past := [
        panel.names[i] for i in np.flatnonzero((low < bounds[:, 0]) | (high > bounds[:, 1]))
    ]:
        warn(f"The history of {listing(past)} passes the limits, which the forecast still keeps.")
    # A few counts need not include a zero to be counts. A series without any goes by the table.
    floored = np.where(np.isnan(low), np.nanmin(low), low) >= 0
    if not non_negative:
        young = np.flatnonzero(floored & (panel.lengths < _FEW_COUNTS))
        counts = [i for i in young.tolist() if not (panel.series(i) % 1 > 0).any()]
        floored = np.isin(np.arange(len(panel)), counts) & config.data.guard
    bounds[floored, 0] = bounds[floored, 0].clip(min=0)
    return bounds
