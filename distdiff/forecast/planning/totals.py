"""Quantiles of totals over series, groups of them or the horizon, from joint paths."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from distdiff.config.schema import ReadingConfig
from distdiff.data.panel import Panel
from distdiff.data.text import TEXT
from distdiff.errors import DistdiffError, listing, option
from distdiff.evaluation.tables import columns_of, keys_of, stacked
from distdiff.forecast.ahead import NextHorizon, steps_late
from distdiff.forecast.effects.grouping import Grouping, describe, labels_of, named_columns
from distdiff.forecast.reading import Source, read_panel
from distdiff.forecast.reading.cells import names_a_total
from distdiff.model.marginals import from_samples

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


def ending_together(by: Groupings, panel: Panel, horizon: int) -> np.ndarray:
    """How many steps more each series needs, so that all of a group are forecast to one time."""
    described, latest = describe(panel), pd.Series(panel.ends + steps_late(panel, horizon))
    labels = [labels_of(described, one) for one in _each(by)]
    for own in len(labels) * labels:  # a series that one level moves may move its group in another
        latest = latest.groupby(own).transform("max").fillna(latest)
    behind: np.ndarray = latest.to_numpy(int) - panel.ends
    if behind.max() > horizon:
        raise DistdiffError(
            f"{panel.names[behind.argmax()]!r} ends {behind.max():,} steps before others, so their "
            f"forecasts do not add up. Leave it out, or read with {option('reading.fill', 0)}."
        )
    return behind


def _check_parts(panel: Panel, forecast: Panel, by: Groupings) -> None:
    """A sum must hold each of its parts once."""
    lost = ~pd.Index(panel.names).isin(forecast.names)
    totals = [index for index, name in enumerate(panel.names) if names_a_total(name)]
    if not (lost.any() or totals):
        return
    described = describe(panel)
    for labels in (labels_of(described, one) for one in _each(by)):
        summed = (labels.duplicated(keep=False) & labels.notna()).to_numpy()
        if names := [panel.names[i] for i in np.flatnonzero(summed & lost)]:
            raise DistdiffError(
                f"The totals would lack {listing(names)}, whose history is too short to forecast. "
                f"Leave them out, or forecast them from others with {option('reading.related')}."
            )
        for index in (index for index in totals if summed[index]):
            others = (labels == labels[index]).to_numpy(bool, na_value=False)
            last = panel.values[panel.offsets + panel.lengths - 1]
            if np.isclose(last[others].sum(), 2 * last[index], rtol=0.05):
                raise DistdiffError(
                    f"{panel.names[index]!r} is itself the sum of the other series, which would "
                    "count twice. Leave it out of the data, or forecast it as a series."
                )


class _Sums:
    """The summed paths of each group in one grouping."""

    def __init__(self, ahead: NextHorizon, labels: pd.Series, horizon: int) -> None:
        self.ahead, (self.groups, self.names) = ahead, labels.factorize()
        ahead.require_room(len(self.names))
        # The last is for the series of no group.
        self.sums = np.zeros((len(self.names) + 1, ahead.model.samples, horizon))

    def table(self, levels: Sequence[float], *, over_horizon: bool) -> pd.DataFrame:
        panel, members = self.ahead.panel, np.flatnonzero(self.groups >= 0)
        firsts = members[np.unique(self.groups[members], return_index=True)[1]]
        sums = self.sums[:-1].sum(2, keepdims=True) if over_horizon else self.sums[:-1]
        sums = self.ahead.ranks.sum(torch.as_tensor(sums)).numpy()
        steps = sums.shape[2]
        keys = keys_of(panel, firsts, (panel.lengths + self.ahead.horizons)[firsts] - steps, steps)
        values = stacked(from_samples(torch.tensor(sums), levels)).numpy()
        keys["unique_id"] = self.names.repeat(steps)
        return pd.DataFrame(keys | columns_of(values, levels))


def total_quantiles(
    ahead: NextHorizon, panel: Panel, levels: Sequence[float], by: Groupings, over_horizon: bool
) -> pd.DataFrame:
    """`unique_id` names the group. A total over the horizon stands at its last step.

    Several groupings are told apart by `level`.
    """
    _check_parts(panel, ahead.panel, by)
    described, horizon = describe(ahead.panel), int(ahead.horizons.min())
    each = [_Sums(ahead, labels_of(described, one), horizon) for one in _each(by)]

    def add_up(_rank: int) -> None:
        for series, paths in ahead.samples():
            if ahead.horizon > horizon:  # a late series first catches up
                leads = ahead.horizons[series, None, None] + np.arange(-horizon, 0)
                paths = np.take_along_axis(paths, leads, 2)
            for one in each:
                np.add.at(one.sums, one.groups[series], paths)

    ahead.ranks.map(add_up, range(ahead.ranks.size))
    tables = [one.table(levels, over_horizon=over_horizon) for one in each]
    if not _is_hierarchy(by):
        return tables[0]
    for number, (table, grouping) in enumerate(zip(tables, _each(by), strict=True), 1):
        unnamed = f"grouping {number}" if isinstance(grouping, Mapping) else "total"
        table["level"] = "/".join(named_columns(grouping)) or unnamed
    return pd.concat(tables, ignore_index=True).astype({"unique_id": TEXT})
