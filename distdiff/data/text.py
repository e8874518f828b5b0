"""Columns of text that behave alike under pandas 2.2 and 3: held by Arrow, NaN where missing."""

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

try:
    TEXT = pd.StringDtype("pyarrow", np.nan)
except TypeError:
    TEXT = pd.StringDtype("pyarrow_numpy")


def contains(cells: pd.Series, pattern: str) -> pd.Series:
    """Whether each cell holds the regular expression; False where it is missing."""
    found = compute.match_substring_regex(pa.array(cells, pa.large_string()), pattern)
    return pd.Series(found.fill_null(False).to_numpy(zero_copy_only=False), cells.index)


def fullmatch(cells: pd.Series, pattern: str) -> pd.Series:
    return contains(cells, f"^(?:{pattern})$")
