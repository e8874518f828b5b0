"""A column of text or numbers as timestamps."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from distdiff.data.text import TEXT, fullmatch
from distdiff.errors import DistdiffError, option, unknown
from distdiff.forecast.reading.cells import normalised, plain, sample_cells
from distdiff.forecast.reading.number_detection import as_numbers
from distdiff.forecast.reading.times.dates import DateOrder, is_date, read_date, read_dates
from distdiff.forecast.reading.times.zones import OFFSET_HOURS, from_offsets

CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?"
_STAMP = (
    r"^(?P<date>.*?)(?:(?:t|[\s,_]+(?:at )?)(?P<hour>\d{1,2})[:h](?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?)?\s*"
    rf"(?P<zone>(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|{'|'.join(OFFSET_HOURS)})?"
    r"\s*(?:[a-z]{1,4}|\*)?)?$"  # such as the mark on an hour that occurs twice
)
# After a date with hyphens, a further hyphen begins an offset from UTC.
_DAY_AND_JOINT = r"(?:(\d{8})[t :_-]?|(\d{4}-\d\d-\d\d)[t :_])"
_REWRITES = (
    (r"\s*(?:\s-\s|–|\sto\s|\sbis\s).*|\s*[(\[].*|\s+uhr$", ""),  # a period keeps its start
    (r"\s*(\d{1,2})[時时点시]\s*(\d\d)[分분](?:(\d\d)[秒초])?$", r" \1:\2:\3"),
    (r"\s*(\d{1,2})[時时点시]\s*(\d)[分분]$", r" \1:0\2"),
    (r"\s*(\d{1,2})[時时点시]$", r" \1:00"),
    (r"(:\d\d):$|([日일])(\d{1,2}:)", r"\1\2 \3"),
    (r"\s+$", ""),
    (r"^(\d{4}-\d\d[^/]*)/\d{4}-.*", r"\1"),
    (rf"^{_DAY_AND_JOINT}(\d\d)[:.-]?(\d\d)[:.-]?(\d\d)(z?)$", r"\1\2 \3:\4:\5\6"),
    (rf"^{_DAY_AND_JOINT}(\d\d)[:.-]?(\d\d)(z?)$", r"\1\2 \3:\4\5"),
    (r"^(\d{8}|\d{4}-\d\d-\d\d[t ])(\d\d)$", r"\1 \2:00"),
    (r"\s(\d{1,2})\s*([ap]m)$", r" \1:00 \2"),
    (r"^(.*) (\d\d:\d\d:\d\d(?: [a-z]+)?) (\d{4})$", r"\1 \3 \2"),  # C's ctime
)
_COMPACT = (
    r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:(?:0[1-9]|[12]\d|3[01])(?:[01]\d|2[0-4])?(?:[0-5]\d){0,2})?"
)
YEAR_POINT_MONTH = "%Y.%m"
_SERIAL_ZERO = pd.Timestamp("1899-12-30")


def _parts(cells: pd.Series) -> pd.DataFrame:
    """Lower-case date, hour, minute, second, half of the day and zone; empty where absent."""
    text = normalised(cells.fillna("")).str.lower()
    for pattern, replacement in _REWRITES:
        if compute.any(compute.match_substring_regex(pa.array(text), pattern)).as_py():
            text = text.str.replace(pattern, replacement, regex=True)
    found = compute.extract_regex(pa.chunked_array(pa.array(text.str.replace("\n", " "))), _STAMP)
    return pa.table({"": found}).flatten().to_pandas().rename(columns=lambda name: name[1:])


def looks_dated(cells: pd.Series) -> pd.Series:
    dates = _parts(cells)["date"]
    verdicts = {text: is_date(text) for text in dates.unique()}
    return dates.map(verdicts).astype(bool).set_axis(cells.index)


def _offset_minutes(zone: str) -> int:
    if zone in OFFSET_HOURS or not zone:
        return OFFSET_HOURS.get(zone, 0) * 60
    sign, hours, minutes = re.findall(r"([+-])(\d\d?):?(\d\d)?$", zone)[0]
    return int(f"{sign}1") * (int(hours) * 60 + int(minutes or 0))


def _from_text(cells: pd.Series, order: DateOrder, notes: list[str]) -> pd.DatetimeIndex:
    with suppress(pa.ArrowInvalid):  # plain ISO 8601 is by far the commonest
        return pd.DatetimeIndex(compute.cast(pa.array(cells), pa.timestamp("us")).to_pandas())
    parts = _parts(cells)
    hour, minute, second = (
        parts[name]
        .replace("", "0")
        .str.replace(",", ".")
        .astype("float64[pyarrow]")
        .to_numpy(float)
        for name in ("hour", "minute", "second")
    )
    hour = np.where(parts["half"] == "", hour, hour % 12 + 12 * parts["half"].str.startswith("p"))
    codes, spellings = parts["date"].factorize()
    within_days = len(set(hour[:1000].tolist()) & set(range(25))) > 2
    days = read_dates(spellings.tolist(), order, notes, within_days=within_days)[codes]
    days[(hour > 24) | (minute > 59) | (second >= 61)] = np.datetime64("NaT")
    elapsed = np.round((hour * 3600 + minute * 60 + second) * 1e6).astype("m8[us]")
    local = pd.DatetimeIndex(days + elapsed)

    codes, zones = parts["zone"].factorize()
    if (zones == "").all():
        return local
    unzoned = (parts["zone"] == "").to_numpy() & ~local.isna()
    if unzoned.any():
        at = int(unzoned.argmax())
        raise DistdiffError(
            f"{cells.iloc[at]!r} in row {cells.index[at]:,} has no offset from UTC, unlike others. "
            "Write them all one way."
        )
    return from_offsets(local, np.array([_offset_minutes(zone) for zone in zones])[codes], notes)


def _digits(cells: pd.Series) -> pd.Series:
    return cells.astype(TEXT).str.removesuffix(".0")


def format_of_numbers(cells: pd.Series) -> str:
    """Years, digits run together, Unix times, spreadsheet days, or a mere count."""
    present, name = as_numbers(cells).dropna(), str(cells.name).lower()
    if present.empty:
        return "count"
    low, high, digits = present.min(), present.max(), _digits(sample_cells(present, 2000))
    if low >= 1600 and high < 2200 and fullmatch(digits, r"\d{4}\.(?:0[1-9]|1[12]?)").all():
        return YEAR_POINT_MONTH
    if 1000 <= low <= high <= 9999 and (
        re.search("year|jahr", name) or 1800 <= low <= high <= 2100
    ):
        return "date"
    weeks = fullmatch(digits, r"(?:19|20)\d\d(?:[0-4]\d|5[0-3])").all()
    # Steps 190001 to 190053 and on would hold weeks 54 to 99.
    if weeks and ((present % 100).max() > 12 or re.search("week|woche|^kw", name)):
        return "%G%V"
    if fullmatch(digits, _COMPACT).mean() > 0.95:
        return "date"
    if fullmatch(digits, r"(?:19|20)\d\d(?:[0-2]\d\d|3[0-5]\d|36[0-6])").all():
        return "%Y%j"
    if low >= 1e8:
        return "epoch"
    return (
        "serial"
        if 10_000 <= low <= high <= 80_000 and not re.search("step|index|^t$", name)
        else "count"
    )


def with_serial_days(cells: pd.Series) -> pd.Series:
    """Turn cells into text, and a spreadsheet's day numbers under a date's heading into dates."""
    text = _digits(cells)
    if not re.search(r"(^|_)(date|datum|fecha|data|day|ds)($|_)", plain(str(cells.name))):
        return text
    serial = fullmatch(text, r"[2-6]\d{4}")
    if not serial.any():
        return text
    days = _SERIAL_ZERO + pd.to_timedelta(as_numbers(text.where(serial)), unit="D")
    return text.mask(serial, days.dt.strftime("%Y-%m-%d").astype(TEXT))


def _from_epoch(numbers: pd.Series) -> pd.DatetimeIndex:
    size = numbers.median()
    per_second = next((10**power for power in (0, 3, 6) if size < 1e11 * 10**power), 10**9)
    micros = (numbers * (1e6 / per_second)).round().where(numbers.abs() / per_second < 2.6e11)
    return pd.DatetimeIndex(pd.to_datetime(micros, unit="us", utc=True))


def _from_codes(cells: pd.Series, pattern: str) -> pd.DatetimeIndex:
    codes, spellings = _digits(cells).factorize()
    text = pd.Series(spellings, dtype=TEXT)
    if pattern == YEAR_POINT_MONTH and not fullmatch(text, r"\d{4}[.,][2-9]").any():
        text = text.str.replace(",", ".").str.ljust(7, "0")  # as a number, October is .1
    if pattern.replace(" ", "") in ("%G%V", "%Y%q"):  # strptime has no week alone, and no quarter
        letter = "w" if "V" in pattern else "q"
        dates = [read_date(f"{t[:4]} {letter}{t[4:].lower().strip(' -wq')}", "ymd") for t in text]
        times = pd.DatetimeIndex(np.array(dates, dtype="M8[D]"))
    else:
        try:
            times = pd.DatetimeIndex(
                pd.to_datetime(text, format=pattern, errors="coerce", utc="%z" in pattern)
            )
        except (ValueError, re.error) as error:
            raise DistdiffError(
                f"Cannot use {option('reading.time_format', pattern)}: {error}"
            ) from None
    return times.as_unit("us").take(codes, allow_fill=True, fill_value=pd.NaT)


def parse_times(cells: pd.Series, form: str, order: DateOrder, notes: list[str]) -> pd.Index:
    """Timestamps, or floats for a column that only counts; missing where a cell is neither."""
    if cells.dtype.kind == "M":
        times = pd.DatetimeIndex(cells)  # calendars count in microseconds
        return times.as_unit("us").as_unit("ns") if times.unit == "ns" else times
    if "%" in form:
        return _from_codes(cells, form)
    if form == "date":
        return _from_text(cells if cells.dtype == TEXT else _digits(cells), order, notes)
    numbers = as_numbers(cells)
    if form == "count":
        return pd.Index(numbers.where((numbers % 1 == 0) & (numbers.abs() < 2**53)))
    if form == "epoch":
        return _from_epoch(numbers)
    if form != "serial":
        raise unknown("time format", form, ["date", "epoch", "serial", "count", "%Y-%m-%d"])
    notes.append(f"Column {cells.name!r} was read as a spreadsheet's day numbers.")
    seconds = (numbers.where(numbers.abs() < 3e6) * 86_400).round()
    return pd.DatetimeIndex(_SERIAL_ZERO + pd.to_timedelta(seconds, unit="s"))
