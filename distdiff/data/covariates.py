"""Columns that explain the series, as a table held them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


def one_row_per_step(facts: pd.DataFrame) -> pd.DataFrame:
    """Of rows that share a step, the mean of each number and the last of each word."""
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
    """Of the groups, if the table had keys."""
    groups: np.ndarray
    """The group of each series."""


class Planned(NamedTuple):
    """Series that have rows, such as those of a plan, but no value yet."""

    ids: list[Any]
    groups: np.ndarray  # of their covariates
    keys: pd.DataFrame | None
