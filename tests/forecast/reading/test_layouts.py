"""One panel, written in every layout and spelling of its times, and files that resist."""

import bz2
import gzip
import io
import json
import re
import resource
import shlex
import subprocess
import sys
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from support import DISTDIFF, ROOT, long_form, wide_frame

from distdiff import DistdiffError, Forecaster, read_series
from distdiff.data.calendar import Calendar
from distdiff.data.week import MINUTE, spell_slots

pytestmark = pytest.mark.filterwarnings("ignore::distdiff.DistdiffWarning")
NAMES = ["north", "south", "west"]
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def read(content, **options):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data")).write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return read_series(path, **options)


def parts(**codes):
    return lambda times: {name: times.strftime(code) for name, code in codes.items()}


SPELLINGS = {
    "h": [
        parts(stamp="%Y%m%d%H"),
        parts(when="%Y年%-m月%-d日%-H時"),
        parts(when="%Y年%m月%d日 %H时%M分"),
        parts(YR="%Y", MO="%-m", DY="%-d", HR="%-H"),
        parts(day="%Y-%m-%d", **{"Hour Beginning": "%-H"}),
        parts(day="%Y%m%d", at="%H00"),
        lambda t: {"unix": t.as_unit("s").asi8, "date": t},
    ],
    "D": [
        parts(MESS_DATUM="%Y%m%d"),
        parts(YEAR="%Y", DOY="%-j"),
        parts(a="%Y", b="%-m", c="%-d"),
        parts(dag="%-d", maand="%-m", jaar="%Y"),
        lambda t: {"row": np.arange(len(t)) + 1, "date": t, "weekday": t.day_of_week},
    ],
    "W-MON": [parts(week="%G%V"), parts(Jahr="%G", KW="%-V"), parts(vuosi="%G", viikko="%-V")],
    "MS": [
        parts(period="%Y %^b"),
        parts(year="%Y", month="%B"),
        parts(**{"Calendar Year": "%Y", "Name": "%B"}),
        parts(Year="%Y", Period="M%m"),
        lambda t: {"y1": t.year, "m1": t.month, "decimal": (t.year + t.month / 12 - 0.04).round(3)},
    ],
    "QS-JAN": [
        lambda t: {"period": [f"{d.year} Q{d.quarter}" for d in t]},
        lambda t: {"Year": t.year, "Period": [f"Q{d.quarter}" for d in t]},
    ],
    "30min": [lambda t: {"date": t.date, "period": 2 * t.hour + t.minute // 30 + 1}],
    "SMS-15": [parts(date="%Y-%m-%d")],
    "D Mon-Sat": [parts(date="%d.%m.%Y")],
    "h Mon-Fri 09:00-16:00": [parts(date="%Y-%m-%d %H:%M"), parts(date="%Y-%m-%d", time="%H:%M")],
}
STEPS = {
    "D Mon-Sat": pd.offsets.CustomBusinessDay(weekmask="1111110"),
    "h Mon-Fri 09:00-16:00": "bh",
}


def timed(frame, spelling):
    return pd.DataFrame(spelling(frame.index))


def wide(frame, spelling):
    return timed(frame, spelling).join(frame.reset_index(drop=True)).to_csv(index=False, na_rep=":")


def keyed(*columns):
    def write(frame, spelling):
        tables = (
            timed(frame, spelling).assign(
                **{name: keys[i] for name, keys in columns}, sales=frame[one].to_numpy()
            )
            for i, one in enumerate(frame)
        )
        return pd.concat(tables).to_csv(index=False, na_rep="NA")

    return write


def across(frame, _):
    table = frame.T.set_axis(frame.index.astype(str), axis=1).rename_axis("Town").reset_index()
    return table.assign(Lat=[1.5, 2.5, 3.5]).set_index("Lat").to_csv()


def json_lines(frame, _):
    entries = (
        {"start": str(frame.index[0]), "target": frame[name].tolist(), "freq": frame.attrs["step"]}
        for name in frame
    )
    return "\n".join(map(json.dumps, entries))


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("readme.txt", "About the data")
        archive.writestr("data.csv", text)
    return buffer.getvalue()


LAYOUTS = [
    wide,
    keyed(("site", NAMES)),
    keyed(("Store", [1, 1, 2]), ("Dept", [7, 8, 7])),
    keyed(("region", ["x", "x", "y"]), ("item_id", ["tea", "rice", "tea"])),
    across,
    json_lines,
]
WRAPPINGS = [
    str,
    zipped,
    lambda text: bz2.compress(text.encode(), 1),
    lambda text: (
        text if text[0] == "{" else f"{text}\nAnnual figures\nyear,total\n2020,1.5\n2021,2.5\n"
    ),
    lambda text: text if text[0] == "{" else f"# Made up\n# {text}",
]


@settings(max_examples=120)
@given(
    st.sampled_from([(step, one) for step, some in SPELLINGS.items() for one in some]),
    st.sampled_from(LAYOUTS),
    st.sampled_from(WRAPPINGS),
    st.integers(0, 99),
)
@pytest.mark.slow
def test_one_panel_reads_back_from_every_layout_and_spelling(times, layout, wrapping, seed):
    step, spelling = times
    frame = wide_frame(130, NAMES, seed=seed)
    frame.index = pd.date_range(
        "2019-10-07 09:00" if "h" in step else "2019-10-07", periods=130, freq=STEPS.get(step, step)
    )
    frame.iloc[: seed % 4, 1], frame.iloc[50, 2], frame.attrs["step"] = np.nan, np.nan, step
    panel = read(wrapping(layout(frame, spelling)))
    assert (panel.frequency, len(panel)) == (step, 3)
    for found, name in zip(panel.to_frame().groupby("unique_id", sort=False), frame, strict=True):
        expected = frame[name].loc[frame[name].first_valid_index() :]
        assert list(found[1]["ds"]) == list(expected.index)
        np.testing.assert_array_equal(found[1]["y"], expected)


def test_rows_of_unequal_length_a_year_grid_and_a_tsf_file():
    values = wide_frame(36, NAMES).T.to_numpy()
    ragged = [
        ",".join([name, *map(str, row[: 36 - 5 * i])])
        for i, (name, row) in enumerate(zip(NAMES, values, strict=True))
    ]
    for header in ("", ",".join(f"V{i + 1}" for i in range(37)) + "\n"):
        panel = read(header + "\n".join(ragged))
        assert (list(panel.names), panel.lengths.tolist()) == (NAMES, [36, 31, 26])
        np.testing.assert_array_equal(panel.series(2), values[2, :26])
    grid = pd.DataFrame(values[0].reshape(3, 12), pd.Index([1990, 1991, 1992], name="Year"), MONTHS)
    tsf = "@attribute series_name string\n@attribute start date\n@frequency monthly\n@data\n"
    for text in (grid.assign(Annual=9).to_csv(), f"{tsf}T1:1990-01-01 00-00-00:{ragged[0][6:]}"):
        table = read(text).to_frame()
        assert list(table["ds"]) == list(pd.date_range("1990", periods=36, freq="MS"))
        np.testing.assert_array_equal(table["y"], values[0])


def test_keys_without_shared_times_are_found_but_a_weekday_is_none():
    frame = wide_frame(56, ["a"], "D").reset_index()
    halves = pd.concat([frame[i::2].assign(what=name) for i, name in enumerate(["power", "heat"])])
    assert read_series(halves).names == ("power", "heat")
    assert read_series(frame.assign(what=frame["date"].dt.day_name())).names == ("a",)


def test_a_stray_saturday_takes_the_free_step_beside_it():
    frame = wide_frame(60, ["a"], "B")
    moved = frame.rename({frame.index[14]: frame.index[14] + pd.Timedelta(days=1)})
    assert_frame_equal(read_series(moved).to_frame(), read_series(frame).to_frame())


@given(st.sets(st.integers(0, 7 * 48 - 1), min_size=1), st.integers(-400, 400))
def test_any_working_week_is_spelt_read_back_and_stepped_through(halves, steps):
    slots = tuple(sorted(30 * MINUTE * half for half in halves))
    calendar = Calendar.of(f"30min {spell_slots(slots, 30 * MINUTE)}")
    assert calendar.slots == slots
    start = pd.DatetimeIndex([pd.Timestamp("2024-01-01") + pd.Timedelta(slots[0], "us")])
    weeks, slot = divmod(steps, len(slots))
    expected = pd.Timestamp("2024-01-01") + pd.Timedelta(weeks=weeks, microseconds=slots[slot])
    assert calendar.shift(start, [steps])[0] == expected


@pytest.mark.parametrize(
    ("step", "rule"), [("D", "D"), ("W-MON", "W-MON"), ("MS", "MS"), ("6h", "6h")]
)
def test_order_lines_are_summed_and_absent_steps_filled_as_pandas_does(step, rule):
    random = np.random.default_rng(0)
    times = pd.Timestamp("2023-01-04") + pd.to_timedelta(random.integers(0, 2e7, 150), "s")
    orders = pd.Series(random.integers(1, 6, 150), times)
    table = read_series(orders, frequency=step, aggregate="sum", fill=0).to_frame()
    expected = orders.resample(rule, closed="left", label="left").sum()
    assert (list(table["ds"]), list(table["y"])) == (list(expected.index), list(expected))


def daily(values, **columns):
    dates = pd.date_range("2023-01-01", periods=len(values))
    return pd.DataFrame({"date": dates, **columns, "y": values})


def test_multipliers_and_bounds_are_read():
    panel = read(daily(["22.3K", "1.5M", "<1", "7", "2bn", "3 kg"]).to_csv(index=False))
    assert panel.values.tolist() == [22_300, 1_500_000, 0.5, 7, 2e9, 3]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", ["北城", "南城"]),
        ("gbk", ["销量", "温度"]),
        ("cp1251", ["Север", "Юг"]),
        ("cp1251", ["цена", "спрос"]),
        ("cp949", ["서울", "부산"]),
        ("cp932", ["気温", "売上"]),
        ("big5", ["台北", "高雄"]),
        ("cp1253", ["Αθήνα", "τιμή"]),
        ("cp1252", ["Größe", "Süß"]),
    ],
)
def test_a_few_words_tell_their_code_page(encoding, names):
    assert list(read(wide_frame(9, names).to_csv().encode(encoding)).names) == names


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("rows", [9, 20_000])
def test_a_name_keeps_its_accents_however_late_it_first_comes(encoding, rows):
    frame = wide_frame(rows, ["Nord", "Süd"]).rename_axis("ds").reset_index()
    text = frame.melt("ds", var_name="unique_id", value_name="y").to_csv(index=False)
    assert list(read(text.encode(encoding)).names) == ["Nord", "Süd"]


def noise(count):
    return np.random.default_rng(0).normal(50, 3, count).round(1)


DOUBTS = {
    "far year": (
        daily(noise(40)).to_csv(index=False).replace("2023-01-20", "2013-01-20"),
        "2013.*row 21",
    ),
    "marker": (
        daily(np.where(np.arange(40) % 9 == 4, -200, noise(40))).to_csv(index=False),
        "-200",
    ),
    "absent": (daily(noise(300)).sample(90, random_state=0).to_csv(index=False), "no row.*fill=0"),
}


@pytest.mark.parametrize("kind", DOUBTS)
def test_what_is_doubtful_is_reported(kind):
    text, words = DOUBTS[kind]
    assert re.search(words, " ".join(read(text).warnings))


REFUSED = {
    "repeats": pd.concat([daily(noise(20)), daily(noise(20) + 1)]).assign(store=""),
    "overlap": pd.concat([daily(noise(200)), daily(noise(200) + 1)[-30:]]),
    "irregular": daily(noise(60)).assign(
        date=pd.Timestamp("2023")
        + pd.to_timedelta(np.random.default_rng(1).exponential(3600, 60).cumsum(), "s")
    ),
    "bad time": daily(noise(60)).astype(str).replace("2023-01-20", "2023-01-40"),
    "two orders": daily(noise(10)).assign(date=lambda f: f["date"].dt.strftime("%m/%d/%Y")),
    "two ways": daily(noise(8))
    .loc[np.repeat(range(8), 2)]
    .assign(u=list("ab" * 8), v=list("cddc" * 4), y=noise(16)),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_every_remedy_that_a_refusal_names_works(cli, kind):
    REFUSED[kind].to_csv("in.csv", index=False)
    message = cli("inspect", "in.csv", status=2).err
    remedies = re.findall(
        r"--(?:aggregate|frequency|date-order|set|id-column(?= [uv]\b)) [\w=.]*\w", message
    )
    assert remedies, message
    for remedy in [" ".join(remedies)] if kind == "irregular" else remedies:
        cli("inspect", "in.csv", *shlex.split(remedy))
    with pytest.raises(DistdiffError) as caught:
        read_series("in.csv")
    assert "--" not in str(caught.value)


@pytest.mark.parametrize("spelling", [SPELLINGS["D"][1], SPELLINGS["D"][2], SPELLINGS["D"][0]])
def test_the_guesses_that_inspect_shows_give_the_same_reading_as_options(cli, spelling):
    Path("in.csv").write_text("A title\n\n" + LAYOUTS[2](wide_frame(400, NAMES, "D"), spelling))
    report = json.loads(cli("inspect", "in.csv", "--json").out)
    assert (report["reading"]["header_row"], report["reading"]["id_column"]) == (
        3,
        ["Store", "Dept"],
    )
    assert read_series("in.csv", **report["reading"]).describe() == report
    assert re.search(r"Keys +'Store', 'Dept' +\(--id-column\)", cli("inspect", "in.csv").out)


def test_each_guess_can_be_overridden():
    text = "2001,2002,2003\n" + "".join(f"{i}01,{i},{i * i}\n" for i in range(1, 6))
    assert read(text, header_row=0, time_column=[]).lengths.tolist() == [6] * 3
    assert read(text, layout="rows").lengths.tolist() == [3] * 5
    assert read(text, time_column="2001", time_format="count").starts.tolist() == [101] * 2
    assert read(text, time_column="2001", time_format="%m%y").frequency == "MS"


def test_polars_arrow_and_numpy_read_as_pandas_does():
    frame = long_form(wide_frame(20))
    expected = read_series(frame).to_frame()
    for data in (
        polars.from_pandas(frame),
        polars.from_pandas(frame).lazy(),
        pa.Table.from_pandas(frame),
    ):
        assert_frame_equal(read_series(data).to_frame(), expected)
    np.testing.assert_array_equal(read_series(wide_frame(20).to_numpy()).values, expected["y"])
    assert read_series(pd.Series(noise(9), range(500, 545, 5))).to_frame()["ds"].iloc[-1] == 540


def test_a_model_of_format_1_reads_office_hours_as_all_hours(tmp_path):
    frame = wide_frame(400, ["a"]).set_axis(
        pd.date_range("2024-01-01 09:00", periods=400, freq="bh")
    )
    stored = Forecaster.load(ROOT / "tests" / "fixtures" / "v1" / "run")
    assert stored.predict(frame)["ds"].dt.hour.tolist()[:2] == [17, 18]
    assert Forecaster.pretrained(2).predict(frame)["ds"].dt.hour.tolist() == [9, 10]


@settings(max_examples=150)
@given(
    st.sampled_from(LAYOUTS),
    st.sampled_from([s for step in ("h", "D", "MS") for s in SPELLINGS[step]]),
    st.randoms(),
)
@pytest.mark.slow
def test_damage_ends_in_a_panel_or_a_message(layout, spelling, random):
    frame = wide_frame(random.choice([1, 3, 14]), NAMES, "D")
    frame.attrs["step"] = "D"
    content = bytearray(layout(frame, spelling).encode())
    for _ in range(random.randint(1, 6)):
        at = random.randrange(len(content) + 1)
        junk = [
            b"",
            b",",
            b"\n",
            b'"',
            b"\xff",
            b"-",
            b"1e999",
            b"9" * 20,
            b"NA",
            b" ",
            b"\n\n",
            b";",
            b"#",
        ]
        content[at : at + random.choice([0, 1, 5, 40])] = random.choice(junk)
    with suppress(DistdiffError):
        assert json.dumps(read(bytes(content)).describe())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits")
def test_a_file_that_cannot_fit_is_refused_by_name(tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"2020-01-01,1.5\n" * 2**20, 6) * 70)
    done = subprocess.run(
        [*DISTDIFF, "inspect", tmp_path / "bomb.gz"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2),
    )
    assert (done.returncode, "bomb.gz needs more than" in done.stderr) == (2, True), done.stderr


def test_a_header_above_a_note_is_found_by_the_panel_that_it_gives():
    head, *rows = daily(noise(30), x=noise(30)).to_csv(index=False).splitlines()
    panel = read("\n".join([head, "checked,by the office", *rows]))
    assert (panel.names, panel.lengths.tolist()) == (("x", "y"), [30, 30])


def test_a_model_of_format_1_keeps_the_columns_that_it_had():
    table = daily(noise(30)).assign(
        day=lambda f: f["date"].dt.day, other=lambda f: f["date"].dt.day_of_week
    )
    old = read_series(
        table, **Forecaster.load(ROOT / "tests/fixtures/v1/run")._config.reading.model_dump()
    )
    assert (read_series(table).names, old.names) == (("y",), ("y", "other"))


def test_the_step_of_very_many_series_is_found_from_some_and_holds_for_all():
    times = pd.date_range("2010-01-31", periods=110, freq="ME")
    table = pd.DataFrame({"unique_id": np.arange(2000).repeat(110), "ds": np.tile(times, 2000)})
    panel = read_series(table.assign(y=noise(len(table))).drop(index=115))
    assert (panel.frequency, panel.lengths.min(), np.isnan(panel.values).sum()) == ("ME", 110, 1)


@pytest.mark.parametrize("storage", ["python", "pyarrow"])
def test_very_many_columns_of_text_are_read_in_either_storage(storage):
    frame = wide_frame(30, [f"s{n}" for n in range(120)])
    with pd.option_context("mode.string_storage", storage):
        assert read_series(frame.astype("str")).fingerprint == read_series(frame).fingerprint
