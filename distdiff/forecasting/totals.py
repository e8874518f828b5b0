"""Quantiles of totals over series, groups of them or the horizon, from joint paths."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from distdiff.config.schema import ReadingConfig
from distdiff.data.grouping import Grouping, describe, labels_of, named_columns
from distdiff.data.panel import Panel
from distdiff.data.text import TEXT
from distdiff.errors import DistdiffError, option
from distdiff.forecasting.ahead import NextHorizon
from distdiff.forecasting.marginals import from_samples
from distdiff.forecasting.tables import columns_of, keys_of, stacked
from distdiff.reading import Source, read_panel

Groupings: TypeAlias = Grouping | Sequence[Grouping]


def _is_hierarchy(by: Groupings) -> bool:
    """A list of plain names is one grouping, by all those columns."""
    return isinstance(by, Sequence) and not all(isinstance(one, str) for one in by)


def _each(by: Any) -> list[Grouping]:
    return list(by) if _is_hierarchy(by) else [by]


def with_groups(
    source: Source | None, options: ReadingConfig, earlier: ReadingConfig, by: Groupings
) -> ReadingConfig:
    """Options that read as static the columns to group by that do not name the series."""
    static = options.static or earlier.static
    wanted = {name for one in _each(by) for name in named_columns(one)} - {"unique_id", *static}
    if not wanted or source is None or isinstance(source, Panel):
        return options
    panel = read_panel(source, options, earlier)
    wanted -= {*describe(panel)}
    return options.model_copy(update={"static": (*static, *sorted(wanted))}) if wanted else options


def ending_together(panel: Panel, by: Groupings, horizon: int) -> Panel:
    """A series that is up to a horizon behind the rest of its group gets a gap at its end."""
    ends, described = pd.Series(panel.clocks + panel.lengths), describe(panel)
    labels, latest = [labels_of(described, one) for one in _each(by)], ends
    for own in len(labels) * labels:  # a series that one level moves may move its group in another
        latest = latest.groupby(own).transform("max").fillna(latest)
    behind = (latest - ends).to_numpy(int)
    if behind.max() > horizon:
        raise DistdiffError(
            f"{panel.names[behind.argmax()]!r} ends {behind.max():,} steps before others, so their "
            f"forecasts do not add up. Leave it out, or read with {option('reading.fill', 0)}."
        )
    return panel.padded(panel.lengths + behind) if behind.any() else panel


class _Sums:
    """Of the groups of one grouping."""

    def __init__(self, ahead: NextHorizon, labels: pd.Series) -> None:
        self.ahead, (self.groups, self.names) = ahead, labels.factorize()
        ahead.require_room(len(self.names))
        # The last is for the series of no group.
        self.sums = np.zeros((len(self.names) + 1, ahead.predictor.samples, ahead.horizon))

    def table(self, levels: Sequence[float], *, over_horizon: bool) -> pd.DataFrame:
        panel, members = self.ahead.panel, np.flatnonzero(self.groups >= 0)
        firsts = members[np.unique(self.groups[members], return_index=True)[1]]
        sums = self.sums[:-1].sum(2, keepdims=True) if over_horizon else self.sums[:-1]
        sums = self.ahead.ranks.sum(torch.as_tensor(sums)).numpy()
        steps = sums.shape[2]
        keys = keys_of(panel, firsts, panel.lengths[firsts] + self.ahead.horizon - steps, steps)
        values = stacked(from_samples(torch.tensor(sums), levels)).numpy()
        keys["unique_id"] = self.names.repeat(steps)
        return pd.DataFrame(keys | columns_of(values, levels))


def total_quantiles(
    ahead: NextHorizon, levels: Sequence[float], by: Groupings, *, over_horizon: bool
) -> pd.DataFrame:
    """`unique_id` names the group. A total over the horizon stands at its last step.

    The series of a group must be `ending_together`. Several groupings are told apart by `level`.
    """
    described = describe(ahead.panel)
    each = [_Sums(ahead, labels_of(described, one)) for one in _each(by)]

    def add_up() -> None:
        for series, paths in ahead.samples():
            for one in each:
                np.add.at(one.sums, one.groups[series], paths)

    ahead.ranks.all_or_none(add_up)
    tables = [one.table(levels, over_horizon=over_horizon) for one in each]
    if not _is_hierarchy(by):
        return tables[0]
    for number, (table, grouping) in enumerate(zip(tables, _each(by), strict=True), 1):
        unnamed = f"grouping {number}" if isinstance(grouping, Mapping) else "total"
        table["level"] = "/".join(named_columns(grouping)) or unnamed
    return pd.concat(tables, ignore_index=True).astype({"unique_id": TEXT})
