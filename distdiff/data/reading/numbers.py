"""Numbers as people write them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from distdiff.data.reading.table import Table, normalised, sample_cells
from distdiff.errors import DistdiffError, counted

_MISSING = (
    r"(?i)n[./]?a\.?|nan|nat|null|none|nil|missing|unknown|n[./]?[dve]\.?|k\.a\.|no data|\\n|<na>"
    r"|\(?(blank|empty|null)\)?|[-–—.:?*_x]+|#.*"
)
_CURRENCY = r"(?:[$€£¥₹]|USD|EUR|GBP|CHF|R\$)"
_UNIT = r"(?:\s*(?:[%‰$€£¥₹]|°[CF]?)|\s*[A-Za-zµμ][A-Za-zµμ/]{0,7}[23]?)"
_MULTIPLIER = r"(?i).*\d\s*(?:k|bn|mn|mio|am|pm|st|nd|rd|th)|.*\d[MB]"
_DIGITS = r"(?:\d{1,3}(?:[.,' ]\d{2,3})*[.,' ]\d{3}|\d+)?(?:[.,]\d*)?"
_NUMBER = rf"[+-]?{_DIGITS}(?:[eE][+-]?\d+)?"
_PLAIN = r"(?i)[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)"


def _undressed(cells: pd.Series) -> pd.Series:
    text = normalised(cells).str.replace("[−–]", "-", regex=True).str.replace("’", "'")
    text = text.mask(text.str.fullmatch(_MULTIPLIER))  # 1.2k is not 1.2
    for pattern, replacement in (
        (r"^\((.*)\)$", r"-\1"),
        (rf"^([+-]?){_CURRENCY}\s*", r"\1"),
        (rf"(\d){_UNIT}$", r"\1"),
        (r"^([^-]+)-$", r"-\1"),
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    number = text.str.fullmatch(_NUMBER) & text.str.contains(r"^[+-]?[.,]?\d")
    return text.where(number | text.str.fullmatch(_PLAIN))


def _bare(cells: pd.Series) -> pd.Series:
    """Without currency or unit, and with the sign in front; missing where no number is left."""
    bare = cells.str.fullmatch(r"-?[0-9]+(?:[.,][0-9]+)?")
    if bare.all():
        return cells
    # Only the rest are worth the slow look, and a time of day is not among them.
    dressed = cells[~bare].dropna()
    dressed = dressed[~dressed.str.contains(":", regex=False)]
    return cells.where(bare, _undressed(dressed) if len(dressed) else None)


def looks_numeric(cells: pd.Series) -> pd.Series:
    return _bare(cells).notna()


def _cast(cells: pd.Series) -> np.ndarray | None:
    try:
        return compute.cast(pa.array(cells), pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def is_numeric(column: pd.Series) -> bool:
    if column.dtype != "str":
        return column.dtype.kind in "biuf"
    if _cast(cells := sample_cells(column)) is not None:
        return True
    present = (
        column[~column.str.fullmatch(_MISSING)] if cells.str.fullmatch(_MISSING).any() else cells
    )
    return bool(looks_numeric(sample_cells(present)).mean() > 0.5) or not present.notna().any()


def _marks_shown(cells: pd.Series) -> set[str]:
    """The decimal marks that some cell proves, since a thousands mark could not stand there."""
    shown = set()
    for mark, other in (".,", ",."):
        decimal = rf"[{mark}](?:\d{{0,2}}|\d{{4,}}|\d*[eE].*)$|^[+-]?(?:0?|\d{{4,}})[{mark}]"
        beside = rf"[{other}' ]\d+[{mark}]\d*$|[{other}]\d+[{other}]"
        if cells.str.contains(f"{decimal}|{beside}").any():
            shown.add(mark)
    return shown


def _settle_mark(name: str, cells: pd.Series, table: Table) -> str:
    """The decimal mark of a column in which every mark is followed by exactly three digits."""
    marked = cells[cells.str.contains("[.,]")]
    mark = "," if marked.str.contains(",").any() else "."
    if marked.empty or (mark == "." and table.separator != ";"):
        return "."
    doubt = f"{marked.iloc[0]!r} in column {name!r}, row {marked.index[0]:,},"
    remedy = "--set reading.decimal=, or --set reading.decimal=."
    if table.separator == ",":
        table.notes.append(f"{doubt} was read as thousands. If not, use --set reading.decimal=,")
        return "."
    if table.separator == ";" and len(marked) == cells.count():
        table.notes.append(f"{doubt} was read as a decimal. To choose, use {remedy}")
        return mark
    raise DistdiffError(f"{doubt} may be a decimal or thousands. Name the decimal mark: {remedy}")


def _parse_text(
    columns: Mapping[str, pd.Series], table: Table, decimal: str | None
) -> dict[str, np.ndarray]:
    # Only among semicolons is a column of plain 1.234 likely to be thousands.
    trust_points = decimal == "." or (decimal is None and table.separator != ";")
    parsed, bare = {}, {}
    for name, cells in columns.items():
        values = _cast(cells) if trust_points else None
        if values is None and trust_points:
            values = _cast(cells.mask(cells.str.fullmatch(_MISSING)))
        if values is not None:
            parsed[name] = values
        else:
            bare[name] = _bare(cells)
    shown = {name: _marks_shown(cells) for name, cells in bare.items()}
    in_file = set().union(*shown.values())
    if bare and any((values % 1 > 0).any() for values in parsed.values()):
        in_file.add(".")

    for name, cells in bare.items():
        if len(shown[name]) > 1 and not decimal:
            row = cells.index[cells.str.contains(",")][0]
            raise DistdiffError(
                f"Column {name!r} mixes decimal points and decimal commas, such as "
                f"{columns[name][row]!r} in row {row:,}. Make them agree."
            )
        known = {decimal} if decimal else shown[name] or in_file
        mark = next(iter(known)) if len(known) == 1 else _settle_mark(name, cells, table)
        grouping = "," if mark == "." else "."
        text = cells
        if cells.str.contains(f"[{grouping}' ]").any():
            text = cells.str.replace(rf"[{grouping}' ](\d\d[,]|\d{{3}})", r"\1", regex=True)
        text = text.str.replace(",", "." if mark == "," else "" if "," not in shown[name] else ",")
        text = text.where(text.str.fullmatch(_PLAIN))
        parsed[name] = text.astype("float64[pyarrow]").to_numpy(np.float64, na_value=np.nan)
        unread = columns[name][text.isna()].dropna()
        if len(unread := unread[~unread.str.fullmatch(_MISSING)]):
            table.notes.append(
                f"Column {name!r} has {counted(len(unread), 'cell')} without a number, taken as "
                f"missing, first {unread.iloc[0]!r} in row {unread.index[0]:,}."
            )
    return parsed


def parse_numbers(table: Table, names: list[str], decimal: str | None) -> dict[str, np.ndarray]:
    """The columns as float64, with NaN for what is missing."""
    text = {name: table.cells[name] for name in names if table.cells[name].dtype == "str"}
    parsed = _parse_text(text, table, decimal)
    return {
        name: parsed[name] if name in text else table.cells[name].to_numpy(float, na_value=np.nan)
        for name in names
    }
