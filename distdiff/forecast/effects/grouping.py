"""Groups of series, by their keys and static columns."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, option, unknown

Grouping: TypeAlias = str | Sequence[str] | Mapping[Any, Any] | None


def named_columns(by: Grouping) -> list[str]:
    return [by] if isinstance(by, str) else [] if isinstance(by, Mapping) else list(by or ())


def describe(panel: Panel) -> pd.DataFrame:
    """Each series' name, its keys, and the covariates that have one value for it."""
    table = panel.with_keys(pd.DataFrame({"unique_id": panel.labels(np.arange(len(panel)))}))
    if panel.keys is None:
        table = table.assign(
            **dict.fromkeys(panel.reading.get("id_column", ()), table["unique_id"])
        )
    if panel.covariates is None:
        return table
    groups = panel.covariates.facts.groupby(level=0)
    static = groups.first().loc[:, groups.nunique().max() <= 1].convert_dtypes()
    return table.combine_first(static.reindex(panel.covariates.groups).reset_index(drop=True))


def labels_of(described: pd.DataFrame, by: Grouping) -> pd.Series:
    """The group of each series. Those without a value in the column form one of their own, and
    those that a dict leaves out belong to none."""
    ids, names = described["unique_id"], named_columns(by)
    if isinstance(by, Mapping):
        if absent := [name for name in by if name not in set(ids)]:
            raise unknown("series", absent[0], ids)
        return ids.map(by)
    if absent := [name for name in names if name not in described]:
        raise unknown("key column", absent[0], described)
    if len(names) > 1 or described[names].isna().any(axis=None):
        from distdiff.data.text import TEXT  # it needs Arrow, which plain series do not

        blank = "" if len(names) > 1 else f"(no {names[0]})"
        return described[names].astype(TEXT).fillna(blank).agg("/".join, axis=1)
    return described[names[0]] if names else pd.Series("total", ids.index)


def related_groups(panel: Panel, related: bool | Sequence[str]) -> list[np.ndarray]:
    """The members of each group. A series that lacks a value in those columns belongs to none."""
    if isinstance(related, bool):
        return [np.arange(len(panel))] if related else []
    described = describe(panel)
    if absent := [name for name in related if name not in described]:
        raise DistdiffError(
            f"Series cannot be related by {absent[0]!r}, which is neither a key nor a covariate "
            "with one value for each. If the table has it, add "
            f"{option('reading.static', absent[:1])}."
        )
    return list(described.groupby(list(related), observed=True).indices.values())
