"""Kinds of files that agencies and data sets publish, each under every harmless change."""

import json

import numpy as np
import pandas as pd
import pytest
from support import wide_frame

from distdiff import DistdiffError, read_series

pytestmark = pytest.mark.filterwarnings("ignore::distdiff.DistdiffWarning")
VALUES = np.random.default_rng(0).normal(50, 5, 360).round(1)
MONTHS = pd.date_range("1871-01-01", periods=360, freq="MS")
HOURS = pd.date_range("2016-01-01 00:10", periods=360, freq="h")
DAYS = pd.date_range("2016-01-01", periods=360, freq="h")
INITIALS = "DJFMAMJJASONDJ"


def rows_of(times, spell):
    return [
        spell(time, value, i) for i, (time, value) in enumerate(zip(times, VALUES, strict=True))
    ]


def with_clock(pattern):
    return ["time", "wind"], rows_of(HOURS, lambda t, v, _: [t.strftime(pattern), v]), HOURS


KINDS = {
    "remarks": (
        ["yyyy", "mm", "rain"],
        rows_of(MONTHS, lambda t, v, i: [t.year, t.month, v, *["Provisional"] * (i > 356)]),
        MONTHS,
    ),
    "marks": (
        ["yyyy", "mm", "sun"],
        rows_of(MONTHS, lambda t, v, i: [t.year, t.month, f"{v}{['', '*', '#', '†'][i % 4]}"]),
        MONTHS,
    ),
    **{
        f"year point month as {name}": (
            [name, "price"],
            rows_of(MONTHS, lambda t, v, _: [round(t.year + t.month / 100, 2), v]),
            MONTHS,
        )
        for name in ("Date", "when")
    },
    "seasons": (
        ["SEAS", "YR", "ANOM"],
        rows_of(MONTHS, lambda t, v, _: [INITIALS[t.month - 1 : t.month + 2], t.year, v]),
        MONTHS,
    ),
    **{
        pattern: with_clock(pattern)
        for pattern in ("%Y%m%d:%H%M", "%Y%m%d_%H%M%S", "%Y%m%d-%H%M", "%Y-%m-%d_%H-%M-%S")
    },
    "grid of serial days": (
        ["Date", *(f"{hour:02}:00" for hour in range(24))],
        [[42370 + day, *values] for day, values in enumerate(VALUES.reshape(-1, 24))],
        DAYS,
    ),
    "serial days and hours": (
        ["Date", "Hour", "load"],
        rows_of(DAYS, lambda t, v, i: [42370 + i // 24, t.hour, v]),
        DAYS,
    ),
    "stray full stop": (
        ["unique_id", "ds", "y"],
        rows_of(MONTHS, lambda t, v, i: ["Acme Inc" + "." * (i == 30), t.date(), v]),
        MONTHS,
    ),
}
FOOTNOTES = ["", *(f"Note {letter}: measured at the mast (m/s)" for letter in "ABCDEFGH")]


@pytest.mark.parametrize(
    ("separator", "ending", "case", "order", "below"),
    [
        (",", "\n", str, 1, []),
        (";", "\r\n", str.lower, -1, FOOTNOTES),
        ("\t", "\r", str.upper, 0, FOOTNOTES[1:]),
    ],
)
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_its_times_and_values(
    tmp_path, kind, separator, ending, case, order, below
):
    header, rows, times = KINDS[kind]
    places = range(len(rows))[::order] if order else np.random.default_rng(1).permutation(len(rows))
    lines = [separator.join(map(str, row)) for row in (header, *(rows[i] for i in places))]
    (path := tmp_path / "data.txt").write_bytes(case(ending.join([*lines, *below, ""])).encode())
    table = read_series(path).to_frame()
    assert list(table["ds"]) == list(times)
    np.testing.assert_allclose(table["y"], VALUES)


@pytest.mark.parametrize("early", [1, 30])
def test_regular_readings_long_after_earlier_ones_are_read(early):
    times = HOURS.where(np.arange(360) >= early, HOURS - pd.Timedelta(days=999))
    panel = read_series(
        pd.concat(pd.DataFrame({"id": n, "time": times, "v": VALUES}) for n in "ab")
    )
    assert (len(panel), panel.frequency, list(panel.lengths)) == (2, "h", [360 + 999 * 24] * 2)
    assert ("23,977 steps from the rest" in " ".join(panel.warnings)) == (early == 1)


def test_a_cell_that_a_stray_separator_displaced_is_no_remark(tmp_path):
    rows = [f"{day.date()},{'Smith, J' if day.month == 3 else 'Lee'},5,ok" for day in MONTHS]
    (path := tmp_path / "data.csv").write_text("\n".join(["date,who,sales,status", *rows]))
    with pytest.raises(DistdiffError, match="Row 4 has 5 cells"):
        read_series(path)


def test_seasons_beside_the_months_are_left_out():
    grid = pd.DataFrame(VALUES.reshape(30, 12), columns=MONTHS[:12].strftime("%b"))
    grid = grid.assign(DJF=1.5, MAM=2.5, JJA=3.5, SON=4.5).set_axis(
        pd.RangeIndex(1871, 1901, name="Year")
    )
    np.testing.assert_allclose(read_series(grid).values, VALUES)


def test_a_multivariate_record_gives_a_series_for_each_dimension(tmp_path):
    record = {
        "start": "2021-01-01",
        "freq": "D",
        "item_id": "x",
        "target": VALUES.reshape(3, -1).tolist(),
    }
    (path := tmp_path / "data.jsonl").write_text(json.dumps(record))
    panel = read_series(path)
    assert (panel.names, panel.frequency) == (("x/0", "x/1", "x/2"), "D")
    np.testing.assert_allclose(panel.values, VALUES)


@pytest.mark.parametrize("shape", [(360,), (120, 3), (90, 2, 2), (12, 30)])
@pytest.mark.parametrize("save", [np.save, np.savez, np.savez_compressed])
def test_an_array_of_time_by_sensor_is_read(tmp_path, save, shape):
    save(tmp_path / "data", VALUES.reshape(shape).astype(">f4"))
    panel = read_series(next(tmp_path.iterdir()))
    np.testing.assert_allclose(panel.values, VALUES.reshape(shape[0], -1).T.ravel(), rtol=1e-6)


def test_a_pickled_array_is_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.savez(tmp_path / "data", np.array([Trap()]))
    with pytest.raises(DistdiffError, match="never loaded"):
        read_series(tmp_path / "data.npz")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_late_readings_in_nanoseconds_fall_on_whole_steps(zone):
    frame = wide_frame(100, frequency="5min").tz_localize(zone)
    late = pd.to_timedelta(np.random.default_rng(0).integers(0, 4 * 10**9, 100), unit="ns")
    table = read_series(frame.set_axis(frame.index + late)[["a"]]).to_frame()
    assert list(table["ds"]) == list(frame.index)
