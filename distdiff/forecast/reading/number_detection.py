"""Whether cells hold numbers, under any currency, unit or separator."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.extensions import ExtensionArray
from pyarrow import compute

from distdiff.data.text import TEXT, contains, fullmatch
from distdiff.forecast.reading.cells import end_to_end, normalised, sample_cells
from distdiff.forecast.reading.times.dates import is_date

_MISSING = (
    r"(?i)n[./]?a\.?|nan|nat|null|none|nil|missing|unknown|n[./]?[dve]\.?|k\.a\.|no data|\\n|<na>"
    r"|\(?(blank|empty|null)\)?|[-–—.…:?*_x]+|#.*"
)
_USUAL_MISSING = pa.array(
    ["NA", "N/A", "n/a", "NULL", "null", "None", "-", "?", ":", "#N/A"], pa.large_string()
)
_SHORT, MANY_COLUMNS = 10_000, 100  # cells of a column, and columns of a table
_CURRENCY = r"(?:[$€£¥₹]|USD|EUR|GBP|CHF|R\$)"
_UNIT = r"(?:\s*(?:[%‰$€£¥₹]|°[CF]?)|\s*[A-Za-zµμ][A-Za-zµμ/]{0,7}[23]?)"
_NO_NUMBER = r"(?i).*\d\s*(?:am|pm|st|nd|rd|th)|\d{4}[\s-]*[qh][1-4]"
_DIGITS = r"(?:\d{1,3}(?:[.,' ]\d{2,3})*[.,' ]\d{3}|\d+)?(?:[.,]\d*)?"
_NUMBER = rf"[+-]?{_DIGITS}(?:[eE][+-]?\d+)?"
_DRESSED = rf"(?:[^A-Za-z:]|{_CURRENCY}|(?i:inf))[^:]*"
_NO_WORD = re.compile(rf"{_MISSING}|{_DRESSED}")
PLAIN_NUMBER = r"(?i)[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)"


def _undressed(cells: pd.Series) -> pd.Series:
    text = normalised(cells).str.replace("[−–]", "-", regex=True).str.replace("’", "'")
    worded = text[fullmatch(text, r"\d{4}[\s-]*[A-Za-z]{3,}")].unique()
    months = [cell for cell in worded if is_date(cell.lower())]
    text = text.mask(fullmatch(text, _NO_NUMBER) | text.isin(months))
    for pattern, replacement in (
        (r"^[<>≤≥]=?\s*", ""),
        (r"\s*[*#†‡]+$", ""),  # the mark of a footnote
        (r"^\((.*)\)$", r"-\1"),
        (rf"^([+-]?){_CURRENCY}\s*", r"\1"),
        (rf"(\d){_UNIT}$", r"\1"),
        (r"^([^-]+)-$", r"-\1"),
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    number = fullmatch(text, _NUMBER) & contains(text, r"^[+-]?[.,]?\d")
    return text.where(number | fullmatch(text, PLAIN_NUMBER))


def bare_numbers(cells: pd.Series) -> pd.Series:
    """Strip currencies and units, and put the sign in front. What is no number becomes missing."""
    bare = fullmatch(cells, r"-?[0-9]+(?:[.,][0-9]+)?")
    if bare.all():
        return cells
    # Only the rest are worth the slow look, and neither a word nor a time of day is among them.
    numbered = cells.reset_index(drop=True)  # a table of series in rows repeats its row numbers
    dressed = numbered[~bare.to_numpy() & fullmatch(cells, _DRESSED).to_numpy()]
    found = numbered.where(bare.to_numpy(), _undressed(dressed) if len(dressed) else None)
    return found.set_axis(cells.index)


def is_missing(cells: pd.Series) -> pd.Series:
    return cells.fillna("-").pipe(fullmatch, f"{_MISSING}|")


def looks_numeric(cells: pd.Series) -> pd.Series:
    return bare_numbers(cells).notna()


def as_numbers(cells: pd.Series) -> pd.Series:
    """Read plain numbers for a first look, and leave all other cells missing."""
    if cells.dtype.kind in "iuf":
        return cells.astype(float)
    return pd.to_numeric(cells.astype(TEXT).str.replace(",", "."), errors="coerce").astype(float)


def plain_numbers(cells: pd.Series) -> np.ndarray | None:
    """Read the usual column quickly: it has only numbers, and the usual words for none."""
    text = pa.array(cells)
    with suppress(pa.ArrowInvalid):
        return compute.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
    with suppress(pa.ArrowInvalid):
        text = compute.if_else(compute.is_in(text, _USUAL_MISSING), None, text)
        return compute.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
    return None


def _all_words(cells: ExtensionArray) -> bool:
    distinct = pa.array(cells).unique().to_pylist()
    return bool(distinct) and all(cell and not _NO_WORD.fullmatch(cell) for cell in distinct)


def is_numeric(column: pd.Series) -> bool:
    if column.dtype != TEXT:
        return column.dtype.kind in "biuf"
    if _all_words(column.array[:1]) and _all_words(sample_cells(column).array):
        return False  # such as the names of series
    if len(column) <= _SHORT and plain_numbers(column) is not None:
        return True
    if plain_numbers(cells := sample_cells(column)) is not None:
        return True
    present = column[~fullmatch(column, _MISSING)] if fullmatch(cells, _MISSING).any() else cells
    numeric = looks_numeric(present := sample_cells(present))
    # A series that starts late is mostly one word for "no value", whichever word that is.
    varied = present[numeric.to_numpy()].nunique() > 4 * present[~numeric.to_numpy()].nunique()
    return bool(numeric.mean() > 0.5 or varied or present.empty)


def numeric_columns(cells: pd.DataFrame) -> list[str]:
    """Find the columns that hold numbers. Of very many, the first rows clear most at once."""
    text = [name for name, dtype in cells.dtypes.items() if dtype == TEXT]
    clear = set()
    if len(text) >= MANY_COLUMNS and (rows := min(len(cells), 10)):
        head = end_to_end((cells[name] for name in text), rows)
        share = looks_numeric(head).to_numpy().reshape(-1, rows).mean(1)
        clear = {name for name, part in zip(text, share, strict=True) if part > 0.5}
    return [name for name in cells if name in clear or is_numeric(cells[name])]
