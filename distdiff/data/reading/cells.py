"""Helpers for a column of cells."""

import re
import unicodedata

import numpy as np
import pandas as pd


def plain(name: str) -> str:
    """A column's name without its case, punctuation or bracketed unit."""
    text = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "_", re.sub(r"[(\[].*", "", text) or text).strip("_")


def sample_cells(column: pd.Series, most: int = 200) -> pd.Series:
    """A few cells that are not empty, from all along the column."""
    if len(column) > 50 * most:
        # Short runs, because a stride would make Arrow copy the whole column.
        starts = np.linspace(0, len(column) - most // 4, 12).astype(int)
        spaced = pd.concat([column.iloc[start : start + most // 4] for start in starts]).dropna()
        column = spaced if len(spaced) >= most else column
    column = column.dropna()
    return column.iloc[np.linspace(0, len(column) - 1, min(most, len(column))).astype(int)]


def normalised(column: pd.Series) -> pd.Series:
    """With full-width digits, narrow spaces and the like in their plain form."""
    return column if column.dropna().str.isascii().all() else column.str.normalize("NFKC")


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, with empty cells missing."""
    text = column.astype("str").str.strip()
    return text.mask(empty) if (empty := text == "").any() else text


_KEY_NAME = re.compile(
    r"(^|_)(id|no|nr|code|key|store|item|sku|site|station|sensor|meter|series|dept|department|shop"
    r"|product|entity|device|ticker|symbol|country|region|city|location)$"
)


def names_a_key(name: str) -> bool:
    return bool(_KEY_NAME.search(plain(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name))))
