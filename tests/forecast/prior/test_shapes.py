"""Kinds of ordinary series, each drawn at several frequencies, sizes and places."""

import numpy as np
import pandas as pd
import pytest

from distdiff import Forecaster

pytestmark = pytest.mark.filterwarnings("ignore:Ignored")
SEEDS = pytest.mark.parametrize("seed", range(3))


def table(values, frequency, end="2024-06-01"):
    return pd.DataFrame(
        values, pd.date_range(end=end, periods=len(values), freq=frequency)
    ).add_prefix("s")


def forecast(values, frequency, horizon, levels=(0.05, 0.5, 0.95)):
    """[levels, horizon, series]."""
    found = Forecaster.pretrained(horizon).predict(table(values, frequency), levels)
    return found.iloc[:, 3:].to_numpy().reshape(-1, horizon, len(levels)).T


@pytest.mark.parametrize(
    ("frequency", "year", "size"), [("D", 365.25, 4), ("B", 260.9, 8), ("W", 52.18, 5)]
)
def test_intervals_hold_in_a_volatile_season_and_are_narrow_in_a_calm_one(frequency, year, size):
    random, horizon = np.random.default_rng(size), round(year / 8)
    turns = np.arange(-round(5.5 * year), horizon) / year
    for start, volatile in (0.0, True), (0.6, False):
        noise = np.where((turns - start) % 1 < 0.4, size, 1)[:, None]
        values = 100 + noise * random.normal(size=(len(turns), 20))
        low, _, high = forecast(values[:-horizon], frequency, horizon)
        held = (low < values[-horizon:]) & (values[-horizon:] < high)
        assert held[horizon // 4 :].mean() > 0.7  # before that, smoothing blurs the sudden change
        assert volatile or np.median(high - low) < 0.6 * 3.29 * size


@pytest.mark.parametrize(
    ("frequency", "period", "closed"), [("h", 24, 9), ("30min", 48, 12), ("D", 7, 1)]
)
def test_a_phase_that_always_rested_rests_again(frequency, period, closed):
    random, steps = np.random.default_rng(period), np.arange(41 * period)
    shut = (steps + random.integers(period)) % period < closed
    values = random.gamma(6, 10, (len(steps), 3)) * ~shut[:, None]
    _, median, high = forecast(values[:-period], frequency, period)
    assert not high[shut[-period:]].any()
    assert median[~shut[-period:]].min() > 30


def test_a_rare_sale_stays_possible_on_every_day():
    sales = np.random.default_rng(0).poisson(0.15, (200, 30))
    assert (forecast(sales, "D", 7, [0.995]) > 0).mean() > 0.97


@pytest.mark.parametrize(
    ("frequency", "length", "since"), [("5min", 20, 4), ("h", 6, 3), ("D", 10, 5)]
)
def test_an_outage_that_is_over_is_forgotten(frequency, length, since):
    values = 70 + np.random.default_rng(length).normal(0, 4, (900, 20))
    values[-since - length : -since] = 0
    assert forecast(values, frequency, 10)[1].mean() == pytest.approx(70, rel=0.08)


@pytest.mark.parametrize(
    ("frequency", "year", "depth", "ago"),
    [("MS", 12, 0.8, 2.5), ("QS", 4, 0.95, 3), ("W", 52.18, 0.7, 2)],
)
def test_a_slump_years_ago_costs_little(frequency, year, depth, ago):
    years = np.arange(-round(9 * year), round(year)) / year
    level = ((100 + 3 * years) * (1 + 0.25 * np.sin(2 * np.pi * years + ago)))[:, None]
    values = level * np.random.default_rng(0).normal(1, 0.03, (len(years), 12))
    slump = (1 - depth * ((years < -ago) & (years > -ago - 1.2)))[:, None]
    plain, slumped = (
        np.abs(forecast(one[years < 0], frequency, round(year))[1] - values[years >= 0]).mean()
        for one in (values, values * slump)
    )
    assert slumped < 1.5 * plain


@pytest.mark.parametrize(
    ("frequency", "length", "horizon", "most"), [("W", 180, 40, 104.2), ("MS", 70, 18, 111.8)]
)
def test_a_share_that_levels_off_overshoots_little(frequency, length, horizon, most):
    """The bounds lie a point under the forecasts of a prior that had not met this shape."""
    odds = np.linspace(-2.5, 2.8, length)[:, None] + np.random.default_rng(0).normal(
        0, 0.1, (length, 10)
    )
    shares = table(100 / (1 + np.exp(-odds)), frequency)
    last = Forecaster.pretrained(horizon).predict(shares)["0.5"][horizon - 1 :: horizon]
    assert 95 < last.mean() < most


@pytest.mark.parametrize(
    ("frequency", "period"), [("5min", 61), ("h", 37), ("D", 17), ("15min", 49.5)]
)
def test_a_sawtooth_keeps_its_edge(frequency, period):
    random = np.random.default_rng(0)
    saw = 100 + 400 * ((np.arange(1000)[:, None] + random.integers(0, 60, 4)) % period) / period
    horizon = int(period)
    median = forecast((saw + random.normal(0, 3, saw.shape))[:-horizon], frequency, horizon)[1]
    assert np.abs(median - saw[-horizon:]).mean() < 12


@SEEDS
@pytest.mark.parametrize("code", [-9999, 65535, 2**32 - 1, 9.97e36])
def test_an_error_code_is_a_gap_however_large(seed, code):
    random = np.random.default_rng(seed)
    values = 10 + 3 * np.sin(np.arange(300) * 2 * np.pi / 7) + random.normal(0, 0.3, 300)
    faulty = np.arange(300) == random.integers(20, 280)
    gap, coded = (forecast(np.where(faulty, one, values), "D", 7) for one in (np.nan, code))
    np.testing.assert_allclose(coded, gap, atol=1e-3)
