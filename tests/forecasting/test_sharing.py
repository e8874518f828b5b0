"""`forecast`, `backtest` and `anomalies` on several ranks, and on tables read in groups."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import ROOT, accelerate, fit, long_form, started, wide_frame

from distdiff.config.schema import ReadingConfig
from distdiff.reading import large

PROBE = ROOT / "tests" / "forecasting" / "sharing_probe.py"
PRIOR = ["--horizon", 6]


def shops(count=9, length=80):
    table = long_form(wide_frame(length, [f"s{(5 * n) % count}" for n in range(count)]))
    return table.rename(columns={"unique_id": "shop"}).replace({"s8": "Köln"})


@pytest.fixture
def small_groups(monkeypatch):
    for name, rows in {"LARGE_ROWS": 300, "GROUP_ROWS": 250, "_BATCH_ROWS": 100}.items():
        monkeypatch.setattr(large, name, rows)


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
    (scratch := tmp_path / "scratch").mkdir()
    groups = large.Groups.of(path, ReadingConfig(), ReadingConfig(), scratch)
    parts = [part.to_pandas() for part in groups]
    assert (groups.keys, [part["shop"].nunique() for part in parts]) == (["shop"], [3, 3, 3])
    whole, keys = pd.concat(parts), ["shop", "ds"]
    assert whole.sort_values(keys)["y"].tolist() == table.sort_values(keys)["y"].tolist()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.tsv.gz", "out.xlsx"])
def test_groups_give_the_forecast_of_the_whole_table(cli, tmp_path, request, name):
    saved(shops(), tmp_path / "data.parquet", "time")
    cli("forecast", "--data", "data.parquet", *PRIOR, "--out", "whole.parquet")
    request.getfixturevalue("small_groups")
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
    request.getfixturevalue("small_groups")
    parts = json.loads(cli(*command).out)
    for name in ("mse", "crps", "coverage_90"):
        assert parts["scores"][0][name] == pytest.approx(whole["scores"][0][name], rel=1e-4)
    assert len(parts["by_series"]) == len(whole["by_series"])


def test_a_small_folder_of_parquet_files_is_read_whole(cli, tmp_path):
    saved(shops(), tmp_path / "data", "folder per series")
    assert len(json.loads(cli("inspect", "data", "--json").out)["series"]) == 9


@pytest.mark.slow
def test_two_machines_write_what_one_process_does(cli, tmp_path, small_groups):
    """Only the first machine has the files. One series is fewer than there are ranks."""
    first, second = tmp_path / "first", tmp_path / "second"
    first.mkdir(), second.mkdir()
    (table := shops()).to_csv(first / "data.csv", index=False)
    table[table["shop"] == "s0"].to_csv(first / "one.csv", index=False)
    saved(table, first / "large.parquet", "time")
    fit(table.iloc[np.arange(len(table)) % 80 < 60]).save(first / "model")
    commands = [
        ["forecast", "--data", "data.csv", *PRIOR],
        ["forecast", "--data", "one.csv", *PRIOR],
        ["forecast", "--data", "data.csv", *PRIOR, "--total", "all", "--related", "all"],
        ["forecast", "--data", "large.parquet", *PRIOR],
        ["forecast", "model", "--data", "large.parquet"],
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
