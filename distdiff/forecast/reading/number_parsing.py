"""Numbers as people write them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from distdiff.data.text import TEXT, contains, fullmatch
from distdiff.errors import DistdiffError, counted, option
from distdiff.forecast.reading.cells import end_to_end
from distdiff.forecast.reading.number_detection import (
    MANY_COLUMNS,
    PLAIN_NUMBER,
    bare_numbers,
    is_missing,
    plain_numbers,
)
from distdiff.forecast.reading.table import Table

_MULTIPLIERS = {1e3: r"\s*[kK]", 1e6: r"M|\s*(?i:mn|mio)", 1e9: r"B|\s*(?i:bn)"}


def _factors(name: str, cells: pd.Series, notes: list[str]) -> np.ndarray:
    """What 22.3K and <1 mean beyond their digits."""
    factors = np.ones(len(cells))
    if not contains(cells, r"^[<≤]|[kKMBnNo]\)?$").any():
        return factors
    for factor, suffix in _MULTIPLIERS.items():
        factors[fullmatch(cells, rf".*\d(?:{suffix})\)?").to_numpy()] = factor
    if (below := contains(cells, "^[<≤]").to_numpy()).any():
        factors[below] /= 2
        notes.append(
            f"Column {name!r} has {counted(int(below.sum()), 'cell')} such as "
            f"{cells[below].iloc[0]!r}, taken as half the bound."
        )
    return factors


def _marks_shown(cells: pd.Series) -> set[str]:
    """The decimal marks that some cell proves, since a thousands mark could not stand there."""
    shown = set()
    for mark, other in (".,", ",."):
        decimal = rf"[{mark}](?:\d{{0,2}}|\d{{4,}}|\d*[eE].*)$|^[+-]?(?:0?|\d{{4,}})[{mark}]"
        beside = rf"[{other}' ]\d+[{mark}]\d*$|[{other}]\d+[{other}]"
        if contains(cells, f"{decimal}|{beside}").any():
            shown.add(mark)
    return shown


def _settle_mark(name: str, cells: pd.Series, table: Table) -> str:
    """The decimal mark of a column in which every mark is followed by exactly three digits."""
    marked = cells[contains(cells, "[.,]")]
    mark = "," if contains(marked, ",").any() else "."
    if marked.empty:
        return "."
    doubt = f"{marked.iloc[0]!r} in column {name!r}, row {marked.index[0]:,},"
    if table.decimal == table.separator == "," and mark == ".":
        raise DistdiffError(
            f"{doubt} may be a decimal, as is usual between commas, or thousands, as in the data. "
            "Write it without the point, or with a fourth decimal."
        )
    if table.decimal or (mark == "." and table.separator != ";"):
        return table.decimal or "."
    comma = option("reading.decimal", ",")
    remedy = f"{comma} or {option('reading.decimal', '.')}"
    if table.separator == ",":
        table.notes.append(f"{doubt} was read as thousands. If not, use {comma}")
        return "."
    if table.separator == ";" and mark == "," and len(marked) == cells.count():
        table.notes.append(f"{doubt} was read as a decimal. To choose, use {remedy}")
        return mark
    raise DistdiffError(f"{doubt} may be a decimal or thousands. Name the decimal mark: {remedy}")


def _parse_text(
    columns: Mapping[str, pd.Series], table: Table, decimal: str | None
) -> dict[str, np.ndarray]:
    # Only among semicolons, or beside decimal commas, is plain 1.234 likely to be thousands.
    usual = table.decimal or ("," if table.separator == ";" else ".")
    trust_points = (decimal or usual) == "."
    parsed, bare = {}, {}
    for name, cells in columns.items():
        values = plain_numbers(cells) if trust_points else None
        if values is None and trust_points:
            values = plain_numbers(cells.mask(is_missing(cells)))
        if values is not None:
            parsed[name] = values
        else:
            bare[name] = bare_numbers(cells)
    shown = {name: _marks_shown(cells) for name, cells in bare.items()}
    in_file = set().union(*shown.values())
    if any((values > np.floor(values)).any() for values in parsed.values()):
        in_file.add(".")
    table.decimal = decimal or (next(iter(in_file)) if len(in_file) == 1 else table.decimal)
    for name, cells in bare.items():
        if len(shown[name]) > 1 and not decimal:
            at = int(contains(cells, ",").argmax())
            raise DistdiffError(
                f"Column {name!r} mixes decimal points and decimal commas, such as "
                f"{columns[name].iloc[at]!r} in row {cells.index[at]:,}. Make them agree."
            )
        known = {decimal} if decimal else shown[name] or in_file
        mark = next(iter(known)) if len(known) == 1 else _settle_mark(name, cells, table)
        grouping = "," if mark == "." else "."
        text = cells
        if contains(cells, f"[{grouping}' ]").any():
            text = cells.str.replace(rf"[{grouping}' ](\d\d[,]|\d{{3}})", r"\1", regex=True)
        text = text.str.replace(",", "." if mark == "," else "" if "," not in shown[name] else ",")
        text = text.where(fullmatch(text, PLAIN_NUMBER))
        parsed[name] = text.astype("float64[pyarrow]").to_numpy(np.float64, na_value=np.nan)
        parsed[name] = parsed[name] * _factors(name, columns[name], table.notes)
        if len(unread := filled_cells(columns[name][np.isnan(parsed[name])])):
            table.notes.append(
                f"Column {name!r} has {counted(len(unread), 'cell')} without a number, taken as "
                f"missing, first {unread.iloc[0]!r} in row {unread.index[0]:,}."
            )
    return parsed


def filled_cells(cells: pd.Series) -> pd.Series:
    """The cells that are neither empty nor a word for a missing value, as text."""
    text = cells.dropna().astype(TEXT)
    return text[~is_missing(text)]


def parse_numbers(table: Table, names: list[str], decimal: str | None) -> dict[str, np.ndarray]:
    """The columns as float64, with NaN for what is missing."""
    columns = {name: table.cells[name] for name in names}
    text = {name: cells for name, cells in columns.items() if cells.dtype == TEXT}
    parsed = _parsed_as_one(text, table, decimal) or _parse_text(text, table, decimal)
    return {
        name: parsed[name] if name in text else cells.to_numpy(float, na_value=np.nan)
        for name, cells in columns.items()
    }


def _parsed_as_one(
    columns: Mapping[str, pd.Series], table: Table, decimal: str | None
) -> dict[str, np.ndarray] | None:
    """Very many columns end to end, unless there is something to say about one of them."""
    if len(columns) < MANY_COLUMNS:
        return None
    silent = replace(table, notes=[])
    with suppress(DistdiffError):
        values = _parse_text({"": end_to_end(columns.values())}, silent, decimal)[""]
        if not silent.notes:
            table.decimal = silent.decimal
            return dict(zip(columns, values.reshape(len(columns), -1), strict=True))
    return None
