"""What the shipped prior gets right with no training: cycles, trends, shifts, bounds and paths."""

import numpy as np
import pandas as pd
import pytest

from distdiff import DistdiffWarning, Forecaster

pytestmark = pytest.mark.filterwarnings("ignore:No column of times")


def steps(count, frequency="D", start="2021-03-01"):
    return pd.date_range(start, periods=count, freq=frequency)


def noise(shape, deviation=1.0):
    return np.random.default_rng(3).normal(0, deviation, shape)


def miss(level, times, horizon, deviation):
    """The median's mean distance from the level, in deviations of the noise around it."""
    level = np.asarray(level, dtype=float)
    past = pd.DataFrame({"y": level + noise(len(level), deviation)}, times)[:-horizon]
    median = Forecaster.pretrained(horizon).predict(past)["0.5"]
    return np.abs(median - level[-horizon:]).mean() / deviation


@pytest.mark.parametrize(
    ("frequency", "length", "shape"),
    [
        ("D", 300, lambda t: 30 * (t % 9 < 6)),
        ("D", 600, lambda t: 30 * (t % 14 == 3) + 10 * (t % 7 > 4)),
        ("D", 500, lambda t: 30 * np.sin(2 * np.pi * t / 29.53)),
        ("h", 900, lambda t: 30 * np.sin(2 * np.pi * t / 12.42) + 9 * np.sin(2 * np.pi * t / 24)),
        ("MS", 200, lambda t: 30 * (t % 5 == 0)),
    ],
)
def test_a_cycle_that_no_calendar_has_is_continued(frequency, length, shape):
    assert miss(100 + shape(np.arange(length)), steps(length, frequency), 28, 2) < 1


@pytest.mark.parametrize(
    ("frequency", "marked"),
    [
        ("D", lambda days: days.day == 25),
        ("D", lambda days: days.isin(pd.date_range("2021", "2025", freq="BME"))),
        ("B", lambda days: days.isin(pd.date_range("2021", "2025", freq="BMS"))),
        ("D", lambda days: days.isin(pd.date_range("2021", "2025", freq="WOM-2TUE"))),
    ],
)
def test_a_day_of_the_month_that_stands_out_does_so_again(frequency, marked):
    days = steps(700, frequency)
    level = 100 + 10 * (days.day_of_week == 3) + 80 * marked(days)
    past = pd.DataFrame({"y": level + noise(700, 3)}, days)[:-35]
    errors = Forecaster.pretrained(35).predict(past)["0.5"] - level[-35:]
    assert marked(days[-35:]).any()
    assert errors.abs().max() < 15


def test_a_week_of_five_minutes_has_its_weekend():
    times = steps(288 * 27, "5min")  # it ends on a Saturday
    busy = (times.day_of_week < 5) & (times.hour >= 8) & (times.hour < 18)
    assert miss(20 + 50 * busy, times, 288, 2) < 2


def test_one_columns_cycle_leaves_the_others_alone(prior):
    time = np.arange(300)
    values = 50 + 20 * np.c_[time % 6 < 2, np.sin(time * np.pi / 10), 0 * time] + noise((300, 3))
    together = prior.predict(values)["0.5"].to_numpy().reshape(3, -1)
    for column, forecast in zip(values.T, together, strict=True):
        np.testing.assert_allclose(forecast, prior.predict(column)["0.5"], rtol=1e-4)
    assert np.abs(together[0] - (50 + 20 * (np.arange(300, 312) % 6 < 2))).max() < 2


def test_a_year_that_was_seen_one_and_a_half_times_comes_again():
    days = steps(630)
    assert miss(100 + 60 * np.cos(2 * np.pi * np.arange(630) / 365.25 - 1), days, 80, 3) < 3


@pytest.mark.parametrize("slope", [3, -3])
def test_a_line_goes_on_whichever_way_it_runs(slope):
    assert miss(400 + slope * np.arange(80), steps(80, "MS"), 20, 2) < 1.5


def test_a_decay_goes_on():
    level = 500 * 0.95 ** np.arange(80)
    past = pd.DataFrame({"y": level * (1 + noise(80, 0.01))}, steps(80, "W"))[:60]
    median = Forecaster.pretrained(20).predict(past)["0.5"]
    assert 0 < median.iloc[-1] < 0.7 * level[59]


@pytest.mark.parametrize(("age", "size"), [(9, 60), (9, -40), (350, 60)])
def test_a_shift_is_neither_undone_nor_repeated(age, size):
    days = steps(820)
    level = 100 + 10 * (days.day_of_week > 4) + size * (np.arange(820) >= 790 - age)
    assert miss(level, days, 30, 3) < 2


def test_a_ceiling_holds_but_a_price_that_was_raised_may_rise_again(prior):
    wanted = 75 + noise(300, 8)
    frame = pd.DataFrame({"full": wanted.clip(max=80), "price": np.arange(300) // 60}, steps(300))
    top = prior.sample(frame).groupby("unique_id")["y"].max()
    assert top["full"] == pytest.approx(80)
    assert top["price"] > 4


def test_no_quantile_of_rare_sales_lies_just_above_zero(prior):
    sales = np.random.default_rng(0).poisson(0.6, (300, 8))
    sun = (noise((300, 8)) + 0.2).clip(min=0)
    counted, measured = (
        prior.predict(pd.DataFrame(values, steps(300)), np.arange(1, 20) / 20).iloc[:, 3:].stack()
        for values in (sales, sun)
    )
    assert not counted.between(1e-6, 0.49).any()
    assert (counted > 0.5).mean() == pytest.approx(1 - np.exp(-0.6), abs=0.1)
    assert measured.between(0.01, 0.2).any()
    opened = pd.DataFrame({"y": [0] * 30 + [900]}, steps(31))
    quantiles = prior.predict(opened, np.arange(1, 100) / 100).iloc[:, 3:].stack()
    assert quantiles.between(1, 440).any()


def autoregression(shocks, phi):
    values = shocks.copy()
    for t in range(1, len(values)):
        values[t] += phi * values[t - 1]
    return values


@pytest.mark.parametrize("phi", [0, 0.9, 1])
def test_sums_of_paths_are_within_15_per_cent_of_their_true_deviation(phi):
    values = 10 + autoregression(noise((1500, 12)), phi)
    paths = Forecaster.pretrained(30).sample(pd.DataFrame(values, steps(1500)), 200)
    sums = paths["y"].to_numpy().reshape(12, 200, 30).sum(2)
    true = np.linalg.norm(np.cumsum(phi ** np.arange(30)))
    assert sums.std(1).mean() == pytest.approx(true, rel=0.15)


@pytest.mark.parametrize(("phi", "drift"), [(0, 0), (0.9, 0), (1, 0), (1, 5)])
def test_paths_move_and_add_up_as_the_process_does(phi, drift):
    values = 100 + autoregression(drift + noise((400, 12)), phi)
    paths = Forecaster.pretrained(30).sample(pd.DataFrame(values, steps(400)), 200)
    paths = paths["y"].to_numpy().reshape(12, 200, 30)
    true = autoregression(noise((30, 20_000)), phi)
    # From so short a history, each lead's own quantiles are too wide, and so are their sums.
    # So steps are measured against the first lead's deviation, which is truly 1.
    steps_over_first = (np.diff(paths).std((1, 2)) / paths[..., 0].std(1)).mean()
    assert 0.7 < steps_over_first / np.diff(true.T).std() < 1.3
    assert 0.7 < paths.sum(2).std(1).mean() / true.sum(0).std() < 1.8


def test_paths_of_counts_are_whole_and_as_often_zero(prior):
    sold = np.random.default_rng(0).poisson(0.7, (300, 6))
    paths = prior.sample(pd.DataFrame(sold, steps(300)))["y"]
    assert (paths % 1 == 0).all()
    assert (paths == 0).mean() == pytest.approx(np.exp(-0.7), abs=0.08)


def test_a_series_that_reported_late_is_named_and_still_adds_up(prior):
    sales = pd.DataFrame(100 + noise((120, 4), 3), steps(120), list("abcd"))
    expected = prior.totals(sales)
    sales.iloc[-2:, 1] = np.nan
    total = prior.totals(sales)
    assert total["ds"].tolist() == expected["ds"].tolist()
    np.testing.assert_allclose(total["mean"], expected["mean"], rtol=0.01)
    with pytest.warns(DistdiffWarning, match="starts early, at 2021-06-27"):
        assert prior.predict(sales[["b"]])["ds"][0] == sales.index[-2]


def test_720_steps_take_one_call_and_begin_as_fewer_do(prior, monkeypatch):
    monkeypatch.delattr("distdiff.forecast.ahead.rolled_paths")
    level = 50 + 10 * np.sin(np.arange(2720) * np.pi / 12)
    frame = pd.DataFrame({"y": level + noise(2720)}, steps(2720, "h"))
    table = prior.predict(frame[:2000], horizon=720)
    np.testing.assert_allclose(table["0.5"][:12], prior.predict(frame[:2000])["0.5"], rtol=1e-4)
    inside = frame["y"][2000:].between(*(table[q].to_numpy() for q in ("0.05", "0.95")))
    assert 0.85 < inside.mean() < 0.99
