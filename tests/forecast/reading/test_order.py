"""The order of a file's rows, and files that look like something else than they are."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from distdiff import DistdiffError, read_series

pytestmark = pytest.mark.filterwarnings("ignore::distdiff.DistdiffWarning")


def read(table, **options):
    with tempfile.TemporaryDirectory() as folder:
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (path := Path(folder, "data.csv")).write_text(text, encoding="utf-8")
        return read_series(path, **options)


def wave(length, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.3, length)
    return (50 + 10 * np.sin(np.arange(length) / 9 + seed) + noise).round(2)


def parts(**codes):
    return lambda times: {name: times.strftime(code) for name, code in codes.items()}


SPELLINGS = [
    ("10min", parts(yr="%Y", mo="%m", dy="%d", hr="%H", mn="%M")),
    ("15min", parts(year="%Y", month="%-m", day="%-d", hour="%-H", e="%-M")),
    ("30min", lambda t: {"date": t.date, "period": 2 * t.hour + t.minute // 30 + 1}),
    ("h", parts(day="%Y-%m-%d", slot="%-H")),
    ("h", parts(when="%d/%m/%Y %H:%M")),
    ("D", parts(date="%m/%d/%Y")),
    ("B", parts(date="%Y%m%d")),
    ("W-MON", parts(Jahr="%G", KW="%-V")),
    ("QS-JAN", lambda t: {"Year": t.year, "Period": [f"Q{d.quarter}" for d in t]}),
    ("D", lambda t: {"t": np.arange(len(t))}),
]
KEYS = [
    [{}],
    [{"site": name} for name in "abc"],
    [{"Store": s, "Dept": d} for s in (1, 2) for d in (7, 8)],
]
ORDERS = {
    "newest first": lambda table, _: table[::-1],
    "by time": lambda table, _: table.sort_index(kind="stable"),
    "by time, newest first": lambda table, _: table.sort_index(kind="stable")[::-1],
    "shuffled": lambda table, seed: table.sample(frac=1, random_state=seed),
}


@settings(max_examples=60)
@given(*map(st.sampled_from, (SPELLINGS, KEYS, list(ORDERS))), st.integers(0, 99))
def test_row_order_changes_no_reading(times, keys, order, seed):
    step, spelling = times
    index = pd.date_range("2019-10-14", periods=288, freq=step)
    table = pd.concat(
        pd.DataFrame(spelling(index) | own | {"level": wave(288, seed + number)})
        for number, own in enumerate(keys)
    )
    plain, other = read(table), read(ORDERS[order](table, seed))
    assert (len(other), other.lengths.min(), other.reading) == (len(keys), 288, plain.reading)
    found, expected = (
        one.to_frame().sort_values(["unique_id", "ds"], ignore_index=True) for one in (other, plain)
    )
    assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("step", "days", "lost", "share"),
    [
        ("h", 42, lambda t: t.hour == 21, 0.8),
        ("h", 60, lambda t: t.hour == 0, 1.0),
        ("15min", 21, lambda t: t.hour == 3, 0.9),
        ("h", 60, lambda t: t.hour < 3, 0.85),
        ("D", 500, lambda t: t.day_of_week == 6, 0.85),
    ],
)
def test_a_reading_that_is_often_lost_is_a_gap(step, days, lost, share):
    times = pd.date_range(
        "2023-02-06 06:00", pd.Timestamp("2023-02-06 12:00") + pd.Timedelta(days, "D"), freq=step
    )
    kept = ~lost(times) | (np.random.default_rng(0).random(len(times)) > share)
    panel = read(pd.DataFrame({"time": times, "level": wave(len(times))})[kept])
    assert panel.frequency == step
    np.testing.assert_array_equal(panel.values, np.where(kept, wave(len(times)), np.nan))


@pytest.mark.parametrize(
    ("step", "is_open", "calendar"),
    [
        ("D", lambda t: t.day_of_week.isin([1, 3, 5]), "D Tue,Thu,Sat"),
        ("D", lambda t: t.day_of_week.isin([0, 3]), "D Mon,Thu"),
        ("D", lambda t: t.day_of_week.isin([1, 3]), "D Tue,Thu"),
        ("D", lambda t: t.day_of_week.isin([0, 2, 4, 6]), "D Mon,Wed,Fri,Sun"),
        ("h", lambda t: t.hour.isin([7, 14, 21]), "h Mon-Sun 07:00,14:00,21:00"),
    ],
)
def test_any_fixed_days_or_hours_are_a_working_week(step, is_open, calendar):
    times = pd.date_range("2023-01-02", "2023-06-01", freq=step)
    times = times[is_open(times)]
    panel = read(pd.DataFrame({"time": times, "sold": wave(len(times))}))
    assert (panel.frequency, list(panel.to_frame()["ds"])) == (calendar, list(times))


@pytest.mark.parametrize("word", ["…", "..", "geheim", "(D)", "n.p."])
@pytest.mark.parametrize("length", [120, 30_000])
def test_a_series_that_starts_late_is_kept_whatever_stands_before_it(word, length):
    table = pd.DataFrame({"day": pd.date_range("1930", periods=length), "oats": wave(length)})
    late = np.where(np.arange(length) < 0.8 * length, word, wave(length, 1).astype(str))
    panel = read(table.assign(millet=late))
    assert (panel.names, panel.lengths[1]) == (("oats", "millet"), length // 5)


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: f"H{t.year - 1988}.{t.month}.{t.day}",
        lambda t: f"{t.day} Ordibehesht 13{t.month}9",
    ],
)
def test_dates_that_cannot_be_read_are_not_counted_unasked(spell):
    table = pd.DataFrame({"when": map(spell, pd.bdate_range("2018", periods=90)), "y": wave(90)})
    with pytest.raises(DistdiffError, match=r"'when' seems to hold times.*time_column=\[\]"):
        read(table)
    assert read(table, time_column=[]).lengths.tolist() == [90]


@pytest.mark.parametrize("mark", [" DST", "*", " B"])
@pytest.mark.parametrize("step", ["h", "15min"])
@pytest.mark.parametrize("zone", [None, "America/Chicago"])
def test_the_hour_that_occurs_twice_may_be_marked_and_named_by_its_end(mark, step, zone):
    begins = pd.date_range("2022-11-04", "2022-11-08", freq=step, tz="America/Chicago")
    ends = pd.Series(begins.tz_localize(None) + pd.tseries.frequencies.to_offset(step))
    text = ends.dt.strftime("%Y-%m-%d %H:%M") + np.where(ends.duplicated(), mark, "")
    panel = read(pd.DataFrame({"HourEnding": text, "load": wave(len(ends))}), timezone=zone)
    np.testing.assert_array_equal(panel.values, wave(len(ends)))


def test_rows_that_describe_the_series_are_not_their_names():
    head = ",gold,silver\n,Price of gold,Price of silver\n"
    head += "Decimals,2,2\nUpdated,2021-04-02,2021-04-01\n"
    table = pd.DataFrame(
        {"day": pd.date_range("2021", periods=40), "a": wave(40), "b": wave(40, 1)}
    )
    panel = read(head + table.to_csv(index=False, header=False))
    assert (panel.names, panel.lengths.tolist()) == (("gold", "silver"), [40, 40])


@pytest.mark.parametrize("marker", [-9999, -200, 999.9, 99999])
def test_a_marker_that_recurs_is_missing_in_targets_and_covariates(marker):
    marked = np.arange(90) % 7 == 3
    columns = {name: np.where(marked, marker, wave(90, n)) for n, name in enumerate(["y", "wind"])}
    panel = read(
        pd.DataFrame(columns).assign(day=pd.date_range("2021", periods=90)), known=["wind"]
    )
    np.testing.assert_array_equal(np.isnan(panel.values), marked)
    np.testing.assert_array_equal(panel.covariates.facts["wind"].isna(), marked)


def test_a_list_price_of_999_is_no_marker():
    price = np.resize([999, 999, 649, 999, 599, 999, 629], 90)
    table = pd.DataFrame({"day": pd.date_range("2021", periods=90), "price": price})
    np.testing.assert_array_equal(read(table).values, price)


def test_a_mistyped_year_after_the_end_is_refused_as_the_forecast_would_begin_there():
    text = pd.DataFrame({"day": pd.date_range("2023", periods=40), "y": wave(40)}).to_csv(
        index=False
    )
    with pytest.raises(DistdiffError, match=r"2032.*row 21.*frequency='D'"):
        read(text := text.replace("2023-01-20", "2032-01-20"))
    assert read(text, frequency="D").to_frame()["ds"].max().year == 2032


def test_points_that_may_be_thousands_among_semicolons_are_refused():
    text = "Datum;Last\n" + "".join(f"2024-01-{day};1.{day}0\n" for day in range(10, 30))
    with pytest.raises(DistdiffError, match="may be a decimal or thousands"):
        read(text)
    assert read(text, decimal=",").values[0] == 1100
