"""Named columns of cells, before any of them has a meaning."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from distdiff.errors import DistdiffError, option, unknown
from distdiff.forecast.reading.number_detection import numeric_columns


@dataclass
class Table:
    cells: pd.DataFrame
    """Indexed by the row numbers that messages use."""
    filled: np.ndarray
    """Which rows hold anything."""
    separator: str = ""
    notes: list[str] = field(default_factory=list)
    """Warnings, collected along the way."""
    header_row: int | None = None
    implied: dict[str, Any] = field(default_factory=dict)
    """Reading options that the format itself states."""
    index: pd.Index | None = None
    """A DataFrame's own evenly spaced integer index."""
    starts: pd.Index | None = None
    """For a format of records, the start of each row's series, from which its time counts."""
    step: str | None = None
    decimal: str | None = None
    """The decimal mark that its numbers have shown, or those of the table that it goes with."""
    follows: bool = False
    """Whether it continues another table, so that rows without times are the steps after that."""
    keys: Sequence[str] = ()
    """Columns that other rows of the same table have shown to be among the keys."""

    @cached_property
    def numeric(self) -> dict[str, None]:
        """The columns that hold numbers, in their order."""
        return dict.fromkeys(numeric_columns(self.cells))

    def rows(self, kept: np.ndarray) -> Self:
        if kept.all():
            return self
        index = None if self.index is None else self.index[kept]
        return replace(self, cells=self.cells[kept], filled=self.filled[kept], index=index)

    def find_all(self, names: str | Sequence[str], key: str) -> list[str]:
        """One name, several, or several with commas between them."""
        if isinstance(names, str):
            names = [names] if names in self.cells or "," not in names else names.split(",")
        return list(dict.fromkeys(self.find(name, key) for name in names))

    def name_columns(self, names: Iterable[object]) -> Self:
        seen: dict[str, None] = {}
        for number, given in enumerate(names, 1):
            name = base = unicodedata.normalize("NFC", str(given)).strip() or f"column {number}"
            if name in seen:
                name = f"{base} (column {number})"
                self.notes.append(f"Two columns are called {base!r}; the second became {name!r}.")
            seen[name] = None
        self.cells.columns = pd.Index(list(seen), dtype=object)  # Arrow's text is slower to search
        return self

    def find(self, name: str, key: str) -> str:
        """The column that the user means, whatever its letter case."""
        if name in self.cells:
            return name
        matches = [column for column in self.cells if column.casefold() == name.strip().casefold()]
        if len(matches) != 1:
            error = unknown("column", name, self.cells.columns)
            raise DistdiffError(f"For {option(f'reading.{key}')}: {error}")
        return matches[0]
