"""What a column is follows from its values, whatever it is called."""

import io
import re
import resource
import shlex
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from babel.dates import format_date
from support import DISTDIFF

from distdiff import read_series

pytestmark = pytest.mark.filterwarnings("ignore::distdiff.DistdiffWarning")


@pytest.fixture
def read(tmp_path):
    def through_a_file(table, **options):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / "in.csv").write_text(text, encoding="utf-8")
        return read_series(tmp_path / "in.csv", **options)

    return through_a_file


def wave(step, count):
    random = np.random.default_rng(0)
    values = 100 + 20 * np.sin(np.arange(count) / 4) + random.normal(0, 2, count)
    return pd.Series(values.round(2), pd.date_range("2018-01-01", periods=count, freq=step))


def assert_is(panel, series):
    table = panel.to_frame()
    assert (list(table["ds"]), list(table["y"])) == (list(series.index), list(series))


@pytest.mark.parametrize("minutes", [5, 15, 30])
@pytest.mark.parametrize("first", [0, 1])
def test_periods_that_tile_the_day_are_its_times(read, minutes, first):
    load = wave(f"{minutes}min", 4 * 1440 // minutes)
    periods = (60 * load.index.hour + load.index.minute) // minutes + first
    panel = read(pd.DataFrame({"on": load.index.date, "load": load, "n": periods}))
    assert_is(panel, load)
    assert "id_column" in panel.warnings[0]
    assert_is(
        read(pd.DataFrame({"on": load.index.date, "load": load, "n": periods}), **panel.reading),
        load,
    )


@pytest.mark.parametrize(("above", "below"), [(",-,-\n", ""), ("", "Total,4704,19000\n")])
def test_a_row_of_units_or_totals_does_not_undo_them(read, above, below):
    load = wave("30min", 192)
    rows = pd.DataFrame({"on": load.index.date, "n": np.arange(192) % 48 + 1, "load": load})
    assert_is(read(f"on,n,load\n{above}{rows.to_csv(index=False, header=False)}{below}"), load)


def test_intervals_tile_an_hour(read):
    t = (load := wave("15min", 400)).index
    assert_is(
        read(pd.DataFrame({"d": t.date, "h": t.hour, "i": t.minute // 15 + 1, "v": load})), load
    )


def test_a_second_time_column_that_the_user_names_is_used(read):
    t = (load := wave("8h", 60)).index
    table = pd.DataFrame({"date": t.date, "shift": t.hour // 8 + 1, "made": load})
    assert len(read(table)) == 3
    assert_is(read(table, time_column=["date", "shift"]), load)


@pytest.mark.parametrize("count", [24, 48])
@pytest.mark.parametrize("rising", [False, True])
def test_as_many_series_as_a_day_has_hours_stay_series(read, count, rising):
    random = np.random.default_rng(1)
    levels = random.uniform(50, 500, count)
    values = (np.sort(levels) if rising else levels) + random.normal(0, 5, (30, count))
    wide = pd.DataFrame(values.round(1), pd.date_range("2020", periods=30), range(1, count + 1))
    long = wide.rename_axis(index="date", columns="branch").stack().rename("sold").reset_index()
    for table in (long, wide.reset_index()):
        assert (len(panel := read(table)), panel.frequency) == (count, "D")


@pytest.mark.parametrize("heading", ["{:02}:00", "H{}", "{}", "{0:02}:00-{0:02}:59"])
def test_a_row_per_day_and_a_column_per_hour_is_one_series(read, heading):
    load = wave("h", 120)
    table = pd.DataFrame(load.to_numpy().reshape(5, 24), columns=map(heading.format, range(24)))
    assert_is(read(table.set_axis(load.index[::24].date).reset_index(names="Day")), load)


@pytest.mark.parametrize("language", ["de", "fr", "es", "pt", "nl", "sv", "fi", "pl", "tr", "ru"])
@pytest.mark.parametrize("spelling", ["LLLL", "MMM"])
def test_months_are_known_in_many_languages(read, language, spelling):
    sales = wave("MS", 36)
    months = [format_date(day, spelling, language) for day in sales.index]
    assert_is(read(pd.DataFrame({"a": sales.index.year, "b": months, "c": sales})), sales)


def test_years_and_quarters_that_restate_the_months_are_left_out(read):
    sales = wave("MS", 36)
    years, quarters = (sales.resample(step).sum() for step in ("YS", "QS"))
    rows = [f"{day.year},{value}" for day, value in years.items()]
    rows += [f"{day.year} Q{day.quarter},{value}" for day, value in quarters.items()]
    rows += [f"{day:%Y %b},{value}" for day, value in sales.items()]
    coded = [f"{day:%Y,M%m},{value}" for day, value in sales.items()]
    coded += [f"{day.year},M13,{value}" for day, value in years.items()]
    for lines in (["when,sales", *rows], ["year,period,sales", *coded]):
        assert_is(panel := read("\n".join(lines)), sales)
        assert "longer periods" in panel.warnings[0]


@pytest.mark.parametrize(
    "rows",
    [["TS,Deg C,Deg F", ",Avg,Max"], ["20d,14n,10s"], ["TS,mbar,knots", ",,Max"], ["as,of May"]],
)
def test_the_names_stand_above_units_methods_and_widths(read, rows):
    data = pd.concat([wave("D", 20), wave("D", 20) + 1], axis=1).to_csv(header=False)
    assert read("\n".join(["Logger,7", "when,soil,air", *rows, data])).names == ("soil", "air")


def test_counters_and_attributes_are_no_series_but_a_constant_series_is_one(read):
    table = wave("D", 60).to_frame("sold").reset_index(names="date")
    counted = table.assign(record=5120 + table.index, **{" ": table.index % 13})
    assert read(counted.drop(30)).names == read(counted[::-1]).names == ("sold",)
    assert read(table.assign(area="AA", decimals=2)).names == ("sold",)
    keyed = pd.concat([table.assign(area=area, decimals=2) for area in ("AA", "BB")])
    assert read(keyed).names == ("AA", "BB")
    assert read(table.assign(unsold=0, cycle=table.index % 13)).names == ("sold", "unsold", "cycle")


@pytest.mark.parametrize("unit", ["D", "min"])
def test_the_refusal_of_order_lines_leads_to_their_sums(cli, unit):
    random = np.random.default_rng(2)
    times = pd.Timestamp("2022") + pd.to_timedelta(np.sort(random.uniform(0, 400, 300)), "D")
    orders = pd.DataFrame(
        {"Paid at": (times + pd.Timedelta("3D")).floor(unit).where(random.random(300) < 0.7)}
    )
    orders["Created at"], orders["Amount"] = times.floor(unit), random.integers(100, 999, 300) / 4
    orders["Product ID"] = [f"P-{n}" for n in random.integers(0, 60, 300)]
    orders.to_csv("in.csv", index=False)
    message = " ".join(cli("inspect", "in.csv", status=2).err.split())
    daily, one = re.search(r"by day, give (.*), and for one total also (.*')\.", message).groups()
    cli("inspect", "in.csv", *shlex.split(daily))
    assert "1 series" in cli("inspect", "in.csv", *shlex.split(f"{daily} {one}")).out
    total = read_series("in.csv", frequency="D", aggregate="sum", fill=0, id_column=[])
    assert_is(total, orders.resample("D", on="Created at")["Amount"].sum())


def far_cell():
    book = openpyxl.Workbook()
    for row in [("date", "y"), *wave("D", 30).items()]:
        book.active.append(row)
    book.active["XFD1048576"] = "x"
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def late_row(ending):
    return lambda: (
        wave("h", 30_000).to_csv() + "2022-01-01 00:00:00,1" + "," * 50_000 + ending
    ).encode()


OVERSIZED = {
    "far cell": (far_cell, 2, "column XFD and row 1,048,576"),
    "empty cells": (late_row(""), 0, ""),
    "late cell": (late_row("x"), 2, "row 30,002"),
    "nested": (lambda: b'{"target": ' + b"[" * 10**5 + b"]" * 10**5 + b"}", 2, "JSON Lines"),
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits")
@pytest.mark.parametrize("kind", OVERSIZED)
def test_a_small_file_takes_little_memory(tmp_path, kind):
    content, status, words = OVERSIZED[kind]
    (tmp_path / "in").write_bytes(content())
    done = subprocess.run(
        [*DISTDIFF, "inspect", tmp_path / "in"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2),
    )
    assert (done.returncode, words in " ".join(done.stderr.split())) == (status, True), done.stderr
