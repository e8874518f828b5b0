"""Helpers for a column of cells."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa

from distdiff.data.text import TEXT, contains


@lru_cache(2**16)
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
    column = column.dropna() if column.hasnans else column
    return column.take(np.linspace(0, len(column) - 1, min(most, len(column))).astype(int))


def end_to_end(columns: Iterable[pd.Series], rows: int | None = None) -> pd.Series:
    """The first rows of many columns of text, as one."""
    parts = (pa.array(column.array).slice(0, rows) for column in columns)
    chunks = [chunk for part in parts for chunk in getattr(part, "chunks", [part])]
    return pd.Series(pa.concat_arrays(chunks), dtype=TEXT)


def normalised(column: pd.Series) -> pd.Series:
    """Bring full-width digits, narrow spaces and the like into their plain form."""
    return column.str.normalize("NFKC") if contains(column, "[^[:ascii:]]").any() else column


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, with empty cells missing."""
    text = column.astype(TEXT).str.strip()
    return text.mask(empty) if (empty := text.array == "").any() else text


_KEY_NAME = re.compile(
    r"(^|_)(id|no|nr|code|key|store|item|sku|site|station|sensor|meter|series|dept|department|shop"
    r"|product|entity|device|ticker|symbol|country|region|city|location)$"
)


def names_an_end(name: str) -> bool:
    return bool(re.search(r"(^|_)(end|ende|to|until|bis|stop)(_|$)", plain(name)))


def names_a_total(name: str) -> bool:
    return len(name) < 12 and name.casefold() in ("total", "grand total", "sum", "summe", "gesamt")


def names_a_key(name: str) -> bool:
    return bool(_KEY_NAME.search(plain(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name))))
