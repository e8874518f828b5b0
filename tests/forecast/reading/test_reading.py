import gzip
import json
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import wide_frame

from distdiff import DistdiffError, DistdiffWarning, read_series

pytestmark = pytest.mark.filterwarnings("ignore::distdiff.DistdiffWarning")
NAMES = ("Zürich", "café au lait", "north")
DATES = [
    "%Y-%m-%d",
    "%d.%m.%Y",
    "%m/%d/%Y",
    "%d/%m/%Y",
    "%Y/%m/%d",
    "%d %b %Y",
    "%B %d, %Y",
    "%d-%b-%y",
]
CLOCKS = [" %H:%M", " %H:%M:%S", " %I:%M %p"]


def same(panel, frame):
    clean = read_series(frame)
    assert panel.frequency == clean.frequency
    actual, expected = (
        p.to_frame().sort_values(["unique_id", "ds"], ignore_index=True) for p in (panel, clean)
    )
    pd.testing.assert_frame_equal(actual, expected, check_dtype=False, rtol=1e-12)


def read(tmp_path, text, **options):
    (path := tmp_path / "data.csv").write_text(text)
    return read_series(path, **options)


@settings(max_examples=60)
@given(
    frequency=st.sampled_from(["6h", "D", "B", "W"]),
    date=st.sampled_from(DATES),
    clock=st.sampled_from(CLOCKS),
    case=st.sampled_from([str, str.upper, str.lower]),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", " "), (".", "'")]),
    missing=st.sampled_from(["", "NA", "n/a", "NULL", "#N/A", "-", "?", "NaN"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    quirks=st.sets(st.sampled_from(["long", "shuffled", "title", "tail", "gzip", "text"])),
)
@pytest.mark.slow
def test_every_spelling_reads_as_the_clean_table(
    frequency, date, clock, case, separator, marks, missing, encoding, newline, quirks
):
    frame = (wide_frame(80, NAMES, frequency) * 70.3 - 900).round(2)
    frame.iloc[[5, 6, 40], 1] = np.nan
    table = frame.map(
        lambda v: f"{v:,.2f}".translate(dict(zip(b".,", marks, strict=True))), "ignore"
    )
    table.index = table.index.strftime(date + clock * (frequency == "6h")).map(case)
    table = table.reset_index()
    if "long" in quirks:
        table = table.melt("date", var_name="site", value_name="load")
    if "text" in quirks:
        table["remark"] = "as metered"
    if "shuffled" in quirks:
        table = table.sample(frac=1, random_state=0)
    text = table.to_csv(index=False, sep=separator, na_rep=missing, lineterminator=newline)
    text = f"Load report{newline * 2}" * ("title" in quirks) + text
    text += f"{separator * (table.shape[1] - 1)}{newline * 2}" * ("tail" in quirks)
    content = text.encode(encoding)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        path.write_bytes(gzip.compress(content) if "gzip" in quirks else content)
        same(read_series(path), frame)


@pytest.mark.parametrize("kind", ["parquet", "xlsx"])
def test_binary_formats_read_as_the_clean_table(tmp_path, kind):
    frame, path = wide_frame(50, NAMES), tmp_path / f"data.{kind}"
    frame.to_parquet(path) if kind == "parquet" else frame.to_excel(path, startrow=2)
    same(read_series(path), frame)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(DistdiffError, match="truncated"):
        read_series(path)


@pytest.mark.parametrize(
    "frequency", ["s", "15min", "h", "D", "B", "W-MON", "MS", "ME", "QS", "YE"]
)
def test_the_frequency_is_found_despite_gaps(tmp_path, frequency):
    frame = wide_frame(40, ["a"], frequency)
    panel = read(tmp_path, frame.drop(frame.index[[3, 17, 18]]).to_csv())
    assert list(panel.to_frame()["ds"]) == list(frame.index)
    assert list(np.flatnonzero(np.isnan(panel.values))) == [3, 17, 18]


@pytest.mark.parametrize("start", ["2023-03-24", "2023-10-27"])
def test_daylight_saving_leaves_neither_gap_nor_repeat(tmp_path, start):
    frame = wide_frame(120, ["a"])
    frame.index = pd.date_range(start, periods=120, freq="h", tz="Europe/Berlin", name="date")
    local = frame.tz_localize(None).to_csv()
    zoned = read(tmp_path, local, timezone="Europe/Berlin")
    assert list(zoned.to_frame()["ds"]) == list(frame.index)
    for panel in (zoned, read(tmp_path, local), read(tmp_path, frame.to_csv())):
        np.testing.assert_array_equal(panel.values, frame["a"])


def test_a_period_is_placed_at_its_start(tmp_path):
    frame = wide_frame(30, ["a"])
    table = frame.rename_axis("start").reset_index()
    table.insert(1, "end", table["start"] + pd.Timedelta("1h"))
    same(read(tmp_path, table.to_csv(index=False)), frame)


def test_truly_ambiguous_dates_name_the_option(tmp_path):
    text = "date,a\n" + "".join(f"01/{n:02}/2023,{n}\n" for n in range(1, 11))
    with pytest.raises(DistdiffError, match="date_order='dmy'"):
        read(tmp_path, text)
    assert read(tmp_path, text, date_order="dmy").frequency == "MS"
    assert read(tmp_path, text, date_order="mdy").frequency == "D"


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_a_few_days_of_hours_are_read_in_the_order_that_joins_them(tmp_path, spelling):
    frame = wide_frame(60)
    same(read(tmp_path, frame.to_csv(date_format=spelling)), frame)


def test_flags_choose_the_columns(tmp_path):
    table = wide_frame(20).reset_index().melt("date", var_name="where", value_name="load")
    text = table.assign(price=1.5).to_csv(index=False)
    panel = read(tmp_path, text, id_column="where", targets=["load"])
    same(panel, wide_frame(20))
    assert "'price'" in panel.warnings[0]
    with pytest.raises(DistdiffError, match="Did you mean 'load'"):
        read(tmp_path, text, targets=["laod"])


def test_repeats_and_sentinels_are_reported(tmp_path):
    frame = wide_frame(30, ["a"])
    frame.iloc[7] = -9999
    text = pd.concat([frame, frame.iloc[[2]]]).to_csv()
    with pytest.warns(DistdiffWarning) as caught:
        read(tmp_path, text)
    sentinel, repeat = (str(warning.message) for warning in caught)
    assert "row 32" in repeat
    assert "missing=[]" in sentinel
    assert np.isnan(read(tmp_path, text).values[7])
    assert read(tmp_path, text, missing=[]).values[7] == -9999


def test_a_stray_date_is_refused_by_its_row(tmp_path):
    lines = wide_frame(50, ["a"], "s").to_csv().splitlines()
    lines[20] = lines[20].replace("2023", "9999")
    with pytest.raises(DistdiffError, match="row 21"):
        read(tmp_path, "\n".join(lines))


def test_the_size_limit_holds_after_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr("distdiff.forecast.reading.memory.MOST_BYTES", 5000)
    (path := tmp_path / "data.csv.gz").write_bytes(gzip.compress(b"1\n" * 10_000))
    with pytest.raises(DistdiffError, match="limit"):
        read_series(path)


@pytest.mark.parametrize("text", ["", "date,a\n", "name,city\nAda,London\n"])
def test_a_file_without_numbers_is_refused(tmp_path, text):
    with pytest.raises(DistdiffError):
        read(tmp_path, text)


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("name", "frequency", "lengths", "missing"),
    [
        ("de_hourly_price_2020_dst", "h", [8808], 0),
        ("nixtla_long_prices_exog", "h", [1680] * 4, 0),
        ("prophet_wikipedia_daily_gaps", "D", [2964], 59),
    ],
)
@pytest.mark.slow
def test_published_files_read_train_forecast_and_plot(cli, name, frequency, lengths, missing):
    path = Path(os.environ["DISTDIFF_DATA"], "ordinary", f"{name}.csv")
    report = json.loads(cli("inspect", path, "--json").out)
    assert report["frequency"] == frequency
    assert [series["length"] for series in report["series"]] == lengths
    assert sum(series["missing"] for series in report["series"]) == missing
    cli("train", "--data", path, "--horizon", 24, "--max-steps", 10, "--out", "run")
    cli("forecast", "run", "--out", "out.csv", "--plot", "out.png")
    table = pd.read_csv("out.csv", parse_dates=["ds"])
    assert len(table) == 24 * len(lengths)
    assert table["ds"][0] == pd.Timestamp(report["series"][0]["end"]) + pd.Timedelta(1, frequency)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
