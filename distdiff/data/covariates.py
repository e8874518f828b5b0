"""Columns that explain the series, as a table held them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


def one_row_per_step(facts: pd.DataFrame) -> pd.DataFrame:
    """Join the rows that share a step, by the mean of each number and the last of each word."""
    if facts.index.is_unique:
        return facts
    how = {name: "mean" if dtype.kind == "f" else "last" for name, dtype in facts.dtypes.items()}
    return facts.groupby(level=[0, 1]).agg(how)


@dataclass(frozen=True, eq=False)
class Covariates:
    """Series of one group share them: all columns of a wide table, or those of one key."""

    facts: pd.DataFrame
    """Floats and text, by group and tick of the calendar. It may reach past the series' ends."""
    names: tuple[str, ...] | None
    """The names of the groups, if the table had keys."""
    groups: np.ndarray
    """The group of each series."""

    def on_steps(self, name: str, steps: pd.MultiIndex, *, ahead: bool) -> pd.Series:
        """A column's values at these groups and ticks, with its gaps filled.

        A number that is known `ahead` is interpolated, unless it mostly stays as it was, like a
        price or a flag. All else keeps its last value, which uses nothing of the future. A group's
        last value holds through its empty cells, and as long as the one before it did. So an hourly
        plan covers its last hour.
        """
        column = self.facts[name]
        numeric = column.dtype.kind == "f"
        column = column.dropna() if numeric else column  # an empty word may mean "no event"
        places = column.index.get_indexer(steps)
        if not len(gaps := np.flatnonzero(places < 0)) or column.empty:
            return column.reindex(steps)
        rows = column.index.to_frame(index=False, name=["group", "tick"])
        rows = rows.assign(place=rows.index, at=rows["tick"]).sort_values("tick")
        rows["held"] = rows.groupby("group")["tick"].diff()
        wanted = steps[gaps].to_frame(index=False, name=["group", "tick"]).assign(gap=gaps)
        before, after = (
            pd.merge_asof(wanted.sort_values("tick"), rows, on="tick", by="group", direction=way)
            for way in ("backward", "forward")
        )
        since, gaps = before["tick"] - before["at"], before["gap"].to_numpy()
        blank = self.facts.index.get_indexer(steps[gaps]) >= 0
        held = after["at"].notna() | (since < before["held"]) | blank
        places[gaps] = before["place"].where(held).fillna(-1)
        values = pd.Series(column.array.take(places, allow_fill=True))
        if ahead and numeric and (column.sort_index().diff() == 0).mean() < 0.5:
            share = (since / (after["at"] - before["at"])).fillna(0).to_numpy()
            following = column.to_numpy()[after["place"].fillna(0).astype(int)]
            values[gaps] += share * (following - values.to_numpy()[gaps])
        return values


class Planned(NamedTuple):
    """Series that have rows, such as those of a plan, but no value yet."""

    ids: list[Any]
    groups: np.ndarray  # of their covariates
    keys: pd.DataFrame | None
