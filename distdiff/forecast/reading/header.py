"""Find where the data starts, and its column names, among titles, notes and rows of units."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from distdiff.data.text import TEXT
from distdiff.errors import DistdiffError, option
from distdiff.forecast.reading.number_detection import is_missing, looks_numeric
from distdiff.forecast.reading.times.parsing import looks_dated

HEAD_ROWS = 300
_UNIT = re.compile(
    r"[(\[].*[)\]]|units?:?|-+|.*[%°/€$].*|[kMG]?Wh?|[kcm]?[gms]|utc|y{4}.*|\d+[a-z]", re.I
)


class Header(NamedTuple):
    start: int  # the index of the first row of data
    names: list[str]
    row: int  # where the names stand, counted from 1; 0 if there are none


def _kinds(rows: Sequence[Sequence[str]]) -> pd.DataFrame:
    """Each cell as `date`, `number`, `text` or empty."""
    frame = pd.DataFrame([dict(enumerate(row[:40])) for row in rows])
    cells = pd.Series(frame.to_numpy().ravel(), dtype=TEXT).fillna("").str.strip()
    numeric = looks_numeric(cells)
    kinds = pd.Series("text", index=cells.index).mask(numeric, "number").mask(is_missing(cells), "")
    kinds = kinds.mask(looks_dated(cells.mask(numeric)), "date")
    return pd.DataFrame(kinds.to_numpy().reshape(frame.shape))


def _first_data_row(kinds: pd.DataFrame) -> int:
    filled = kinds[(kinds != "").any(axis=1)]
    body = filled.iloc[len(filled) // 2 :]
    dated, numeric = ((body == kind).mean() >= 0.4 for kind in ("date", "number"))
    if dated.any():
        is_data = kinds[dated.idxmax()] == "date"
        # A title's date is followed by the header, whose cells over the numbers are words.
        is_header = ~is_data & (kinds.loc[:, numeric] == "text").any(axis=1)
        is_header &= (kinds[dated.idxmax()] == "text") & (is_data.cumsum() <= 3)
        is_data &= is_header[::-1].cumsum()[::-1] == 0
    else:
        numbers = kinds.loc[:, numeric]
        is_data = (numbers == "number").any(axis=1) & ~numbers.isin(["text", "date"]).any(axis=1)
    return int(is_data.idxmax()) if is_data.any() else min(1, len(kinds))


def _filled(row: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _counts_up(row: Sequence[str]) -> bool:
    """Whether a row of numbers is a header, such as `0,1,2` or `country,2001,2002,2003`."""
    numbers = [int(cell) for cell in _filled(row) if cell.isdecimal() and len(cell) < 9]
    numbers = sorted(numbers) if numbers and min(numbers) > 1800 else numbers  # years, in any order
    if len(numbers) < max(3, len(row) / 2) or not (numbers[0] < 2 or 1800 < numbers[0] < 2200):
        return False
    return numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _uncommented(row: Sequence[str], width: int) -> list[str]:
    """The names in a comment line, whose mark may have become a cell of its own."""
    first, *rest = row
    bare = re.sub(r"^\s*#\s*", "", first)
    return rest if not bare and first.strip() and len(row) > width else [bare or first, *rest]


def find_header(rows: Sequence[Sequence[str]], given: int | None) -> Header:
    if given is None:
        start, names = _guess(rows)
        row = next(
            (i + 1 for i in range(start)[::-1] if names and list(rows[i][-1:]) == names[-1:]), start
        )
    elif given > len(rows):
        raise DistdiffError(
            f"{option('reading.header_row', given)} lies past the file's first {len(rows)} rows."
        )
    else:
        start, names, row = given, list(rows[given - 1]) if given else [], given
        if given:  # rows of units or notes may follow the names
            wordy = ~_kinds(rows[given : _guess(rows)[0]] or [["0"]]).isin(["number", "date"]).any(
                axis=1
            )
            start += int(wordy.cumprod().sum())
    width = max(map(len, rows[start:]), default=0)
    return Header(start, _uncommented(names, width) if names else [], row if names else 0)


def _through_largest_block(rows: Sequence[Sequence[str]]) -> Sequence[Sequence[str]]:
    """Leave out the smaller tables and notes that follow an empty row."""
    cells = pd.Series([len(_filled(row)) for row in rows])
    blocks = (cells == 0).cumsum()
    sizes = cells.groupby(blocks).sum()
    return rows[: int((blocks <= sizes.idxmax()).sum())] if sizes.max() > sizes.sum() / 2 else rows


def _end_of_names(kinds: pd.DataFrame, start: int) -> int:
    """Where rows such as `Last update,2021-04-02` begin, which describe the series below a row
    that names them."""
    data, above = kinds.iloc[start : start + 5], kinds.iloc[:start]
    if above.shape[1] < 2 or not (data[0] == "date").any():
        return start
    over_numbers = above.loc[:, (data == "number").any()]
    labelled = (above[0] == "text") & (over_numbers != "").any(axis=1)
    block = labelled[::-1].cumprod()[::-1] > 0
    described = over_numbers[block].isin(["number", "date"]).any(axis=None)
    naming = (above[0] == "") & (over_numbers == "text").all(axis=1)
    # The rows that name the series leave the corner above the labels empty.
    corner = naming[~block][::-1].cumprod()
    return int(corner[corner > 0].index.min()) + 1 if described and corner.any() else start


def _guess(rows: Sequence[Sequence[str]]) -> tuple[int, list[str]]:
    """The index of the first row of data, and the names above it, which may be none."""
    rows = _through_largest_block(rows)
    kinds = _kinds(rows)
    start = _first_data_row(kinds)
    if start < len(rows) and _counts_up(rows[start]) and "date" not in kinds.iloc[start].values:
        start += 1
    while (
        start > 1
        and _filled(rows[start - 1])
        and (kinds.iloc[start - 1] == "").all()
        and not rows[start - 1][0].startswith("#")
    ):
        start -= 1  # nothing but markers of missing values is data too
    above = [list(row) for row in rows[: _end_of_names(kinds, start)] if _filled(row)]
    widths = Counter(len(_filled(row)) for row in rows[start:] if _filled(row))
    return start, _names(above, max(widths, key=widths.__getitem__, default=0)) if above else []


def _fills(row: Sequence[str], width: int) -> bool:
    cells = _filled(row)
    return len(cells) == len({cell for cell in cells if not cell.isdecimal()}) == width


def _names(above: list[list[str]], width: int) -> list[str]:
    """Pick the names from the rows above data of that width.

    Units, methods and notes may follow the names.
    """
    *above, names = above
    upper, cells = above[-1] if above else [], _filled(names)
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells) / 2
    if len(_filled(upper)) >= max(2, len(cells)):
        if units or (upper[0].strip() and not names[0].strip()):
            while width > 2 and len(above) > 1 and _fills(above[-2], width):
                above.pop()
            return above[-1]
        if width > 2 and (len(cells) == 1 or len(names) < width):  # a note
            return _names(above, width)
    if len(_filled(upper)) > 1:  # a row of groups names what the last row leaves blank or repeats
        repeats, group = Counter(_filled(names)), ""
        for index, (over, name) in enumerate(zip(upper, names, strict=False)):
            group = over.strip() or group
            if repeats[name.strip()] > 1 or (over.strip() and not name.strip()):
                names[index] = f"{group} {name.strip()}"
    return names
