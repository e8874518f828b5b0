"""Given values, totals of a hierarchy, and paths that keep a table's structure."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.signal import lfilter
from support import long_form, of, wide_frame

from distdiff import DistdiffError, DistdiffWarning, Forecaster, read_series
from distdiff.forecast.order import Order


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def dated(values, names=None, step="D"):
    times = pd.date_range("2021-01-04", periods=len(values), freq=step)
    return pd.DataFrame(values, times, names)


@pytest.fixture(scope="module")
def pair():
    """Autoregressions at 0.8, whose surprises have a correlation of 0.9."""
    surprises = noise(1512, 2) @ np.linalg.cholesky([[1, 0.9], [0.9, 1]]).T
    return dated(lfilter([1], [1, -0.8], surprises, axis=0), ["load", "price"], "h")


def test_a_scenario_shifts_and_narrows_another_series_as_the_closed_form_does(prior, pair):
    past, levels = pair[:-12], [0.1587, 0.8413]
    free = prior.predict(past, levels)
    supposed = pair[-12:].assign(load=of(free, "load")["mean"].to_numpy() + 1.5)[["load"]]
    table = prior.predict(past, levels, given=supposed)
    np.testing.assert_array_equal(of(table, "load").iloc[:, 2:].T, [supposed["load"]] * 3)
    price, before = of(table, "price"), of(free, "price")
    assert (price["mean"] - before["mean"]).mean() == pytest.approx(0.9 * 1.5, rel=0.15)
    narrowed = (price["0.8413"] - price["0.1587"]) / (before["0.8413"] - before["0.1587"])
    assert narrowed.mean() == pytest.approx((1 - 0.9**2) ** 0.5, abs=0.1)
    paths = prior.sample(past, 400, given=supposed)["y"].to_numpy().reshape(2, 400, 12)
    assert (paths[0] == supposed["load"].to_numpy()).all()
    np.testing.assert_allclose(paths[1].mean(0), price["mean"], atol=0.05)
    total = prior.totals(past, given=supposed, samples=400)
    np.testing.assert_allclose(total["mean"], paths.sum(0).mean(0), atol=1e-4)


def test_the_first_steps_of_a_walk_move_and_narrow_the_later_ones(prior):
    walk = dated(noise(612).cumsum(), ["y"])
    walk.iloc[600:606, 0] = walk["y"].iloc[599] - 0.25 * np.arange(1, 7)
    table = prior.predict(walk[:600], [0.1587, 0.8413], given=walk[600:606])[6:]
    free = prior.predict(walk[:600], [0.1587, 0.8413])
    moved = table["mean"] - free["mean"][6:]
    np.testing.assert_allclose(moved, walk["y"].iloc[605] - free["mean"][5], rtol=0.25)
    narrowed = (table["0.8413"] - table["0.1587"]) / (free["0.8413"] - free["0.1587"])[6:]
    np.testing.assert_allclose(narrowed, np.sqrt(1 - 6 / np.arange(7, 13)), rtol=0.25)


@pytest.mark.parametrize("history", ["wide", "long", "two targets"])
@pytest.mark.parametrize("layout", ["as the data", "as a forecast", "file", "one row"])
def test_given_values_are_read_in_any_layout(prior, tmp_path, history, layout):
    wide = wide_frame(103, ["a", "b"])
    wide.iloc[100:, 1] = np.nan
    table, name = wide.rename_axis("ds").reset_index(), "a"
    if history != "wide":
        table = long_form(wide).rename(columns={"unique_id": "shop", "y": "sold"})
    if history == "two targets":
        table, name = (
            table.assign(left=(2 * table["sold"]).where(table.index % 103 < 100)),
            "a/sold",
        )
    past, given = (table[(table["ds"] < wide.index[100]) == early] for early in (True, False))
    count = 1 if layout == "one row" else 3
    if layout == "as a forecast":
        given = long_form(wide[100:].rename(columns={"a": name}))[::-1]
    elif layout == "file":
        given.to_csv(given := tmp_path / "given.csv", index=False)
    elif layout == "one row":
        given = given[:1]
    found = prior.predict(past, given=given)
    fixed = found[found["0.05"] == found["0.95"]]
    assert fixed["unique_id"].tolist() == [name] * count
    np.testing.assert_allclose(fixed["mean"], wide["a"][100 : 100 + count])


def test_without_times_the_first_given_row_is_the_first_step(prior):
    table = prior.predict(noise(80), given=np.array([0.5, np.nan, 2.5]))
    assert table["mean"][[0, 2]].tolist() == [0.5, 2.5]
    assert (table["0.95"] > table["0.05"]).tolist() == [False, True, False] + [True] * 9


def test_targets_in_the_future_table_count_as_given():
    table = dated(np.c_[noise(212).cumsum(), noise(212, seed=1)], ["load", "heat"])
    model, future = Forecaster.pretrained(12, known=["heat"]), table[200:].copy()
    future.iloc[4:, 0] = np.nan
    with pytest.warns(DistdiffWarning, match="values of 'load'. They count as given"):
        found = model.predict(table[:200], future=future)
    apart = model.predict(table[:200], future=future[["heat"]], given=future[["load"]])
    assert_frame_equal(found, apart)
    assert found["0.05"][:4].tolist() == future["load"][:4].tolist()


def test_given_values_that_cannot_be_used_are_explained(prior, fitted):
    frame = wide_frame(430)
    past, later = frame[:400], frame[400:]
    with pytest.raises(DistdiffError, match="has none for 'a', 'b'"):
        prior.predict(past, given=later.add_prefix("other "))
    with pytest.raises(DistdiffError, match="All given values lie before the forecast"):
        prior.predict(past, given=past[-5:])
    with pytest.raises(DistdiffError, match="need the calibrated sampler"):
        prior.sample(past, sampler="full", given=later)
    with pytest.raises(DistdiffError, match="in its first 12 steps only"):
        fitted.predict(past, horizon=30, given=later)
    rolled = fitted.predict(past, horizon=30, given=later[["a"]][:3])
    assert of(rolled, "a")["mean"][:3].tolist() == later["a"][:3].tolist()


def test_the_command_takes_given_values_and_levels_of_totals(cli):
    frame = wide_frame(104, ["a", "b"])
    long_form(frame[:100]).assign(region="north").to_csv("past.csv", index=False)
    frame[100:].to_csv("given.csv")
    flags = "--data", "past.csv", "--horizon", 6, "--given", "given.csv", "--out", "out.csv"
    cli("forecast", *flags, "--total", "all", "--total", "region", "--total", "unique_id")
    table = pd.read_csv("out.csv")
    assert table[::6][["level", "unique_id"]].to_numpy().tolist() == [
        ["total", "total"],
        ["region", "north"],
        ["unique_id", "a"],
        ["unique_id", "b"],
    ]
    np.testing.assert_allclose(table["0.05"][:4], frame[100:].sum(axis=1))


@pytest.mark.parametrize("regions", [["north", "south"], [7, 9]])
def test_every_level_of_a_hierarchy_comes_from_the_same_paths(prior, regions):
    table = long_form(wide_frame(120, list("abcd"))).rename(columns={"unique_id": "shop"})
    table["region"] = np.where(table["shop"] < "c", *regions)
    levels = prior.totals(table, by=[None, "region", ["region", "shop"], {"a": "x"}], samples=50)
    means = levels.groupby(["level", "ds"])["mean"].sum().unstack(0)
    np.testing.assert_allclose(means[["region", "region/shop"]].T, [means["total"]] * 2)
    assert set(levels["unique_id"]) >= {"total", "x", str(regions[1]), f"{regions[0]}/a"}
    alone = prior.totals(table, by="region", samples=50)
    assert alone["unique_id"].unique().tolist() == regions
    np.testing.assert_allclose(alone["0.95"], levels.query("level == 'region'")["0.95"])


@pytest.mark.parametrize("rate", [0.05, 0.3, 4])
def test_paths_of_counts_have_the_forecasts_mean(prior, rate):
    sales = dated(np.random.default_rng(0).poisson(rate, (200, 30)))
    paths = prior.sample(sales, 200)["y"]
    assert (paths % 1 == 0).all()
    assert paths.mean() == pytest.approx(prior.predict(sales)["mean"].mean(), rel=0.04)


@pytest.mark.parametrize("memory", [1, None], ids=["in chunks", "at once"])
def test_a_high_stays_above_its_low_among_other_series(memory):
    closes, gaps = 100 + noise(300, 5).cumsum(0), np.abs(0.3 * noise(2, 300, 5, seed=1) + 0.2)
    prices = dated(np.c_[closes + gaps[0], closes, closes - gaps[1]])
    assert {*map(tuple, Order.of(read_series(prices)).pairs)} == {
        (upper + stock, lower + stock)
        for stock in range(5)
        for upper, lower in ((0, 5), (0, 10), (5, 10))
    }
    model = Forecaster.pretrained(20, settings={"runtime.memory_mb": memory})
    high, close, low = model.sample(prices, 100)["y"].to_numpy().reshape(3, 5, 100, 20)
    assert (high >= close).all()
    assert (close >= low).all()
    expected = model.predict(prices)["mean"].to_numpy().reshape(3, 5, 20)[0]
    assert (np.abs(high.mean(1) - expected) / high.std(1)).mean() < 0.1


def test_walks_that_have_merely_not_met_yet_may_cross():
    walks = dated(noise(500, 300).cumsum(0) + 30 * noise(300, seed=1))
    assert not len(Order.of(read_series(walks)).pairs)


def test_the_priors_paths_of_a_series_do_not_depend_on_its_company(prior, pair):
    alone = prior.sample(pair[["price"]], 9)
    assert_frame_equal(alone, of(prior.sample(pair, 9), "price"), atol=1e-3)
