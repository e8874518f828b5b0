"""`forecast`, `backtest` and `anomalies` on several ranks, and on tables read in groups."""

import json
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from support import ROOT, accelerate, fit, long_form, started, wide_frame

from distdiff import Forecaster
from distdiff.config.schema import ReadingConfig
from distdiff.forecast.reading import large, parquet, read_panel

PROBE = ROOT / "tests" / "forecast" / "sharing_probe.py"
PRIOR = ["--horizon", 6]


def shops(count=9, length=80):
    table = long_form(wide_frame(length, [f"s{(5 * n) % count}" for n in range(count)]))
    return table.rename(columns={"unique_id": "shop"}).replace({"s8": "Köln"})


@pytest.fixture
def small_groups(monkeypatch):
    monkeypatch.setattr(large, "LARGE_ROWS", 300)
    monkeypatch.setattr(large, "GROUP_ROWS", 250)
    monkeypatch.setattr(parquet, "_BATCH_ROWS", 100)


@pytest.fixture
def only_groups(small_groups, monkeypatch):
    monkeypatch.delattr("distdiff.forecast.sharing.SharedSeries._read")


def saved(table, path, order):
    if order == "folders":
        table.assign(day=table["ds"].dt.day).to_parquet(path, partition_cols=["day"])
    elif order == "folder per series":
        table.to_parquet(path, partition_cols=["shop"])
    else:
        ordered = table.sort_values("ds", kind="stable") if order == "time" else table
        ordered.to_parquet(path, row_group_size=130)


@pytest.mark.parametrize("order", ["series", "time", "folders", "folder per series"])
def test_groups_hold_every_row_once_and_no_series_twice(tmp_path, small_groups, order):
    saved(table := shops(), path := tmp_path / "data.parquet", order)
    options = ReadingConfig()
    with large.in_groups(path, options, options, partial(read_panel, options=options)) as groups:
        parts = [part.rows for part in groups]
    assert [part["shop"].nunique() for part in parts] == [3, 3, 3]
    whole, keys = pd.concat(parts), ["shop", "ds"]
    assert whole.sort_values(keys)["y"].tolist() == table.sort_values(keys)["y"].tolist()
    assert sorted(whole.index) == list(range(len(table)))


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.tsv.gz", "out.xlsx"])
def test_groups_give_the_forecast_of_the_whole_table(cli, tmp_path, request, name):
    saved(shops(), tmp_path / "data.parquet", "time")
    cli("forecast", "--data", "data.parquet", *PRIOR, "--out", "whole.parquet")
    request.getfixturevalue("only_groups")
    assert "of 9 series" in cli("forecast", "--data", "data.parquet", *PRIOR, "--out", name).err
    readers = {
        "out.parquet": pd.read_parquet,
        "out.xlsx": partial(pd.read_excel, engine="calamine"),
        "out.csv": pd.read_csv,
    }
    found, whole = readers.get(name, pd.read_table)(name), pd.read_parquet("whole.parquet")
    assert found["unique_id"].tolist() == whole["unique_id"].tolist()
    np.testing.assert_allclose(found.iloc[:, 2:], whole.iloc[:, 2:], rtol=1e-4, atol=1e-4)
    assert (tmp_path / name).read_bytes().startswith(b"\xef\xbb\xbf") == (name == "out.csv")


def test_the_groups_backtests_add_up_to_the_whole_tables(cli, tmp_path, request):
    saved(shops(), tmp_path / "data.parquet", "series")
    command = "backtest", "--data", "data.parquet", *PRIOR, "--stride", 3, "--json"
    whole = json.loads(cli(*command).out)
    request.getfixturevalue("only_groups")
    parts = json.loads(cli(*command).out)
    for name in ("mse", "crps", "coverage_90"):
        assert parts["scores"][0][name] == pytest.approx(whole["scores"][0][name], rel=1e-4)
    assert len(parts["by_series"]) == len(whole["by_series"])


def random_table(random):
    """Stores and items of unequal starts, ends and calendars, with a target that is often still."""
    pieces, step = [], random.choice(["D", "h"])
    for number in range(random.integers(8, 14)):
        times = pd.date_range("2024-01-01", periods=90, freq=step)
        times = times[random.integers(20) : 90 - random.choice([0, 0, 2, 40])]
        times = times[times.day_of_week < 5] if step == "D" and number < 4 else times
        sales = 100 + 9 * np.sin(np.arange(len(times))) + random.normal(0, 3, len(times))
        returns = random.poisson(3, len(times)) * (number > 4)
        keys = {"store": ["007", "7", "Köln"][number // 5], "item": number % 5, "ds": times}
        pieces.append(pd.DataFrame(keys | {"sales": sales.round(1), "returns": returns}))
    return pd.concat(pieces, ignore_index=True)


def cut_into_files(table, folder, random):
    """In any order, with an empty file, and with each file's own types and row groups."""
    order = random.choice(["store", "item", "ds", "sales"])
    table, partitioned = table.sort_values(order, kind="stable"), random.random() < 0.5
    edges = np.sort([0, 0, *random.integers(len(table), size=random.integers(4)), len(table)])
    for number, (first, end) in enumerate(pairwise(edges)):
        kinds = {
            "item": random.choice(["int64", "int16", "float64"]),
            "returns": random.choice(["int32", "float32"]),
            "ds": random.choice(["datetime64[ms]", "datetime64[ns]"]),
            "store": random.choice(["str", "category"]),
        }
        part = table[first:end].astype(kinds)
        options = {"row_group_size": random.integers(30, 300), "index": random.random() < 0.5}
        by_store = part.groupby("store") if partitioned and len(part) else [("007", part)]
        for store, rows in by_store:
            (place := folder / f"store={store}" if partitioned else folder).mkdir(
                parents=True, exist_ok=True
            )
            rows.drop(columns=["store"] * partitioned).to_parquet(
                place / f"{number}.parquet", **options
            )


@pytest.mark.filterwarnings("ignore::distdiff.DistdiffWarning")
@pytest.mark.parametrize("seed", range(12))
def test_any_cutting_of_a_table_gives_the_forecasts_of_the_table_in_memory(
    cli, tmp_path, only_groups, seed
):
    table = random_table(random := np.random.default_rng(seed))
    cut_into_files(table, tmp_path / "data", random)
    cli("forecast", "--data", "data", *PRIOR, *["--fill", 0] * (seed % 2), "--out", "out.parquet")
    expected = Forecaster.pretrained(6, settings={"reading.fill": 0} if seed % 2 else {}).predict(
        table
    )
    found, expected = (
        one.assign(
            unique_id=one["unique_id"].str.rpartition("/")[2], ds=one["ds"].dt.as_unit("us")
        ).sort_values(["store", "item", "unique_id", "ds"], ignore_index=True)[list(expected)]
        for one in (pd.read_parquet("out.parquet"), expected)
    )
    keys, numbers = ["store", "item", "unique_id", "ds"], ["mean", "0.05", "0.5", "0.95"]
    pd.testing.assert_frame_equal(found[keys], expected[keys], check_dtype=False)
    # In float32, a row's forecast moves a little with the size and the padding of its batch.
    deviations = table[["sales", "returns"]].std()[found["unique_id"]].to_numpy()
    np.testing.assert_allclose(((found[numbers] - expected[numbers]).T / deviations), 0, atol=0.02)


def as_text(table):
    """Only the last shop's dates and numbers show how all are to be read."""
    early = table["ds"].dt.day <= 12
    table = table[(table["shop"] == "s4") | early & (table["ds"].dt.month == 1)]
    decimals = np.where(table["shop"] == "s4", ",5", "")
    numbers = (1000 + table["y"]).map("{:,.0f}".format).str.replace(",", ".") + decimals
    return table.assign(ds=table["ds"].dt.strftime("%d/%m/%Y %H:%M"), y=numbers)


def with_regions(table):
    """The first rows suggest that the region alone names a series."""
    regions = table["shop"].map({"s0": "east"}).fillna("west")
    return table.assign(region=regions)[["region", "shop", "ds", "y"]]


def with_clock_change(table):
    """Only the last shop's rows reach the night on which the clocks go forward."""
    local = (
        (table["ds"] + pd.Timedelta(days=70)).dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
    )
    return table.assign(ds=local.dt.tz_localize(None))[
        (table["shop"] == "s4") | (local.dt.day < 25)
    ]


@pytest.mark.parametrize("change", [as_text, with_regions, with_clock_change])
def test_what_only_some_groups_show_holds_for_all(cli, request, change):
    change(shops(9, 330)).to_parquet("data.parquet")
    command = "forecast", "--data", "data.parquet", *PRIOR, "--out"
    cli(*command, "whole.parquet")
    request.getfixturevalue("only_groups")
    cli(*command, "parts.parquet")
    found, whole = map(pd.read_parquet, ["parts.parquet", "whole.parquet"])
    pd.testing.assert_frame_equal(found, whole, rtol=1e-4)


def test_a_group_with_nothing_to_judge_is_skipped_unless_all_are(cli, only_groups):
    table = shops()
    table[table["shop"].eq("s4") | (table["ds"].dt.day < 4)].to_parquet("data.parquet")
    command = "anomalies", "--data", "data.parquet", "--out", "out.csv", "--since"
    cli(*command, "2023-01-05")
    assert set(pd.read_csv("out.csv")["unique_id"]) == {"s4"}
    assert "no reading to judge" in cli(*command, "2023-02-01", status=2).err


def test_a_small_folder_of_parquet_files_is_read_whole(cli, tmp_path):
    table = shops().assign(tags=lambda rows: [["new"]] * len(rows))
    saved(table, tmp_path / "data", "folder per series")
    assert len(json.loads(cli("inspect", "data", "--json").out)["series"]) == 9


@pytest.mark.slow
def test_two_machines_write_what_one_process_does(cli, tmp_path, small_groups):
    """Only the first machine has the files. One series is fewer than there are ranks."""
    first, second = tmp_path / "first", tmp_path / "second"
    first.mkdir(), second.mkdir()
    (table := shops()).to_csv(first / "data.csv", index=False)
    table[table["shop"] == "s0"].to_csv(first / "one.csv", index=False)
    table[:-3].to_csv(first / "late.csv", index=False)
    saved(table, first / "large.parquet", "time")
    fit(table.iloc[np.arange(len(table)) % 80 < 60]).save(first / "model")
    commands = [
        ["forecast", "--data", "data.csv", *PRIOR],
        ["forecast", "--data", "one.csv", *PRIOR],
        ["forecast", "--data", "data.csv", *PRIOR, "--total", "all", "--related", "all"],
        ["forecast", "--data", "large.parquet", *PRIOR],
        ["forecast", "model", "--data", "large.parquet"],
        ["forecast", "model", "--data", "late.csv"],
        ["forecast", "model", "--data", "late.csv", "--total", "all"],
        ["backtest", "--data", "data.csv", *PRIOR, "--stride", 3, "--joint"],
        ["backtest", "--data", "data.csv", *PRIOR, "--stride", 3, "--track"],
        ["backtest", "--data", "large.parquet", *PRIOR, "--stride", 3],
        ["anomalies", "--data", "data.csv", "--since", table["ds"].iloc[70]],
        ["anomalies", "--data", "large.parquet", "--since", table["ds"].iloc[70]],
    ]
    commands = [[*map(str, one), "--out", f"{n}.parquet"] for n, one in enumerate(commands)]
    launcher = accelerate("many_machines", "--num_processes", 2, "--machine_rank")
    with (
        started([*launcher, 0, PROBE, json.dumps(commands)], first) as main,
        started([*launcher, 1, PROBE, json.dumps(commands)], second) as other,
    ):
        main.wait()
        other.wait()
    assert not list(second.glob("*.parquet"))
    for *command, name in commands:
        cli(*(first / one if (first / one).exists() else one for one in command), name)
        pd.testing.assert_frame_equal(
            pd.read_parquet(first / name), pd.read_parquet(name), rtol=1e-4, atol=1e-4
        )
