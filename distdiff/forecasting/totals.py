"""Quantiles of totals over series, groups of them or the horizon, from joint paths."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from distdiff.data.panel import Panel
from distdiff.data.text import TEXT
from distdiff.errors import DistdiffError, option, unknown
from distdiff.forecasting.marginals import from_samples
from distdiff.forecasting.tables import NextHorizon, columns_of, keys_of, stacked

Grouping = str | Sequence[str] | Mapping[Any, Any] | None


def _labels(panel: Panel, by: Grouping) -> pd.Series:
    """The group of each series; missing for one that belongs to none."""
    ids = pd.Series(panel.labels(np.arange(len(panel))))
    if by is None:
        return pd.Series("total", ids.index)
    if isinstance(by, Mapping):
        if absent := [name for name in by if name not in set(ids)]:
            raise unknown("series", absent[0], ids)
        return ids.map(by)
    columns = panel.with_keys(pd.DataFrame({"unique_id": ids}))
    names = [by] if isinstance(by, str) else list(by)
    if absent := [name for name in names if name not in columns]:
        raise unknown("key column", absent[0], columns)
    return (
        columns[names[0]]
        if len(names) == 1
        else columns[names].astype(TEXT).fillna("").agg("/".join, axis=1)
    )


def ending_together(panel: Panel, by: Grouping, horizon: int) -> Panel:
    """A series that is up to a horizon behind the rest of its group gets a gap at its end."""
    ends = pd.Series(panel.clocks + panel.lengths)
    behind = (ends.groupby(_labels(panel, by)).transform("max") - ends).fillna(0).to_numpy(int)
    if behind.max() > horizon:
        raise DistdiffError(
            f"{panel.names[behind.argmax()]!r} ends {behind.max():,} steps before others, so their "
            f"forecasts do not add up. Leave it out, or read with {option('reading.fill', 0)}."
        )
    return panel.padded(panel.lengths + behind) if behind.any() else panel


def total_quantiles(
    ahead: NextHorizon, levels: Sequence[float], by: Grouping, *, over_horizon: bool
) -> pd.DataFrame:
    """`unique_id` names the group. A total over the horizon stands at its last step.

    The series of a group must be `ending_together`.
    """
    panel = ahead.panel
    groups, names = _labels(panel, by).factorize()
    ahead.require_room(len(names))
    members = np.flatnonzero(groups >= 0)
    firsts = members[np.unique(groups[members], return_index=True)[1]]
    sums = np.zeros(
        (len(names) + 1, ahead.predictor.samples, ahead.horizon)
    )  # the last is for none
    for series, paths in ahead.samples():
        np.add.at(sums, groups[series], paths)
    sums = sums[:-1].sum(2, keepdims=True) if over_horizon else sums[:-1]
    steps = sums.shape[2]
    keys = keys_of(panel, firsts, panel.lengths[firsts] + ahead.horizon - steps, steps)
    values = stacked(from_samples(torch.tensor(sums), levels)).numpy()
    return pd.DataFrame(keys | {"unique_id": names.repeat(steps)} | columns_of(values, levels))
