"""Named columns of cells, before any of them has a meaning."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from distdiff.errors import unknown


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


@dataclass
class Table:
    cells: pd.DataFrame
    """Indexed by the row numbers that messages use."""
    separator: str = ""
    notes: list[str] = field(default_factory=list)
    """Warnings, collected along the way."""

    def name_columns(self, names: Iterable[object]) -> Self:
        seen: dict[str, None] = {}
        for number, given in enumerate(names, 1):
            name = base = unicodedata.normalize("NFC", str(given)).strip() or f"column {number}"
            if name in seen:
                name = f"{base} (column {number})"
                self.notes.append(f"Two columns are called {base!r}; the second became {name!r}.")
            seen[name] = None
        self.cells.columns = list(seen)
        return self

    def find(self, name: str) -> str:
        """The column that the user means, whatever its letter case."""
        if name in self.cells:
            return name
        matches = [column for column in self.cells if column.casefold() == name.strip().casefold()]
        if len(matches) != 1:
            raise unknown("column", name, self.cells.columns)
        return matches[0]

    @classmethod
    def from_frame(cls, data: pd.DataFrame | pd.Series) -> Self:
        frame = data.to_frame("y" if data.name is None else data.name) if data.ndim == 1 else data
        if isinstance(frame.columns, pd.MultiIndex):
            frame = frame.set_axis(["/".join(map(str, parts)) for parts in frame.columns], axis=1)
        index = frame.index
        if any(index.names) or not pd.api.types.is_integer_dtype(index):
            drop = index.nlevels == 1 and index.name in frame.columns
            frame = frame.reset_index(drop=drop, allow_duplicates=True)
        table = cls(frame.set_axis(pd.RangeIndex(len(frame)))).name_columns(frame.columns)
        for name, column in table.cells.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = pd.Series(np.asarray(column))
            column = column.infer_objects()
            if isinstance(column.dtype, pd.PeriodDtype):
                column = column.dt.start_time
            elif column.dtype.kind not in "biufM":
                column = as_text(column)
            if column.dtype != table.cells[name].dtype or column.dtype == "str":
                table.cells[name] = column
        return table
