"""Effects as planners meet them, each drawn at several sizes and places."""

import holidays
import numpy as np
import pandas as pd
import pytest

from distdiff import DistdiffWarning, Forecaster

SEEDS = pytest.mark.parametrize("seed", range(3))


def median(level, times, horizon, noise=2, seed=0, holidays=None, **known):
    values = level + np.random.default_rng(seed).normal(0, noise, len(times))
    table = pd.DataFrame({"y": np.append(values[:-horizon], [np.nan] * horizon), **known}, times)
    table = table if known else table[:-horizon]
    model = Forecaster.pretrained(horizon, known=list(known), holidays=holidays)
    return model.predict(table)["0.5"].to_numpy()


def spells(random, steps, count, length):
    """A flag with so many spells in the history."""
    starts = (
        random.choice(np.arange(1, steps // (2 * length) - 3), count, replace=False) * 2 * length
    )
    return np.isin(np.arange(steps), starts[:, None] + np.arange(length)).astype(float)


@pytest.mark.parametrize(
    ("place", "name", "end", "factor"),
    [("DE", "Easter Monday", "2024-04-05", 0.1), ("US", "Labor Day", "2023-09-10", 2.5)],
)
def test_a_named_holiday_has_an_effect_of_its_own(place, name, end, factor):
    days = pd.date_range(end=end, periods=2000)
    names = np.array([*map(holidays.country_holidays(place, language="en_US").get, days)], str)
    level = 100 * np.where(names == name, factor, np.where(names == "None", 1, 0.7))
    assert median(level, days, 14, holidays=place) == pytest.approx(level[-14:], rel=0.15, abs=8)


def test_an_unnamed_event_is_known_by_its_date():
    days = pd.date_range("2019-06-01", "2024-03-05")
    event = np.random.default_rng(0).random(len(days)) < 0.04
    event |= (fixed := days.strftime("%d %b") == "01 Mar")
    level = 100.0 + 30 * event + 70 * fixed
    assert median(level, days, 7, event=event) == pytest.approx(level[-7:], rel=0.1)


@pytest.mark.parametrize(
    ("place", "end", "opens"), [("DE", "2024-10-03", 7), ("FR", "2023-11-01", 10)]
)
def test_a_holiday_acts_on_the_working_hours(place, end, opens):
    hours = pd.date_range(end=f"{end} 23:00", periods=12_000, freq="h")
    free = np.isin(hours.date, [*holidays.country_holidays(place, years=range(2022, 2025))])
    working = (hours.hour >= opens) & (hours.hour < opens + 9) & (hours.day_of_week < 5) & ~free
    assert np.abs(median(40.0 + 80 * working, hours, 24, holidays=place) - 40).mean() < 10


@SEEDS
def test_an_effect_may_act_at_some_times_of_day_only(seed):
    random, hours = np.random.default_rng(seed), pd.date_range("2024", periods=2000, freq="h")
    heat = np.interp(np.arange(2000), np.arange(0, 2000, 12), random.normal(0, 4, 167))
    effect = random.uniform(3, 8) * heat * ((hours.hour + random.integers(24)) % 24 < 10)
    errors = median(200 + effect, hours, 72, heat=heat) - 200 - effect[-72:]
    assert np.abs(errors).mean() < 0.3 * np.abs(effect).mean()


@pytest.mark.parametrize(
    ("frequency", "distances"), [("D", (3, 2, 1)), ("W", (2, 1, -1)), ("B", (6, -2))]
)
def test_the_steps_around_an_event_move_too(frequency, distances):
    event = spells(np.random.default_rng(0), 120, 20, 1).repeat(8) * (np.arange(960) % 8 == 0)
    event[-5] = 1
    level = (
        100 + 60 * event + sum(15 * (i + 2) * np.roll(event, -d) for i, d in enumerate(distances))
    )
    times = pd.date_range("2005", periods=960, freq=frequency)
    assert median(level, times, 14, event=event) == pytest.approx(level[-14:], abs=12)


@SEEDS
def test_three_clear_spells_are_trusted(seed):
    random = np.random.default_rng(seed)
    out = spells(random, 400, 2, length := 3 + seed)
    out[-7 - length : -7] = 1
    found = median(50 * (1 - out), pd.date_range("2024", periods=400), 7, 3, out=out)
    assert found.mean() == pytest.approx(50, rel=0.1)


@pytest.mark.parametrize("stray", [99, -999, 1e6])
def test_a_stray_cell_does_not_switch_a_covariate_off(stray):
    random = np.random.default_rng(0)
    promo = np.append(random.random(300) < 0.2, [1, 0] * 3)
    level, promo[random.integers(290)] = 100 + 50 * promo, stray
    found = median(level, pd.date_range("2024", periods=306), 6, promo=promo.astype(float))
    assert found == pytest.approx(level[-6:], abs=6)


def test_a_plan_far_outside_the_history_is_reported():
    price = np.append(np.random.default_rng(0).uniform(4, 5, 200), [4.5, 0.5])
    with pytest.warns(DistdiffWarning, match="'price' far outside the history of 'y'"):
        assert median(100 - 10 * price, pd.date_range("2024", periods=202), 2, price=price)[1] < 66


@pytest.mark.filterwarnings("ignore:Columns not used", "ignore:The plan puts")
def test_twenty_useless_covariates_and_fifty_unrelated_series_cost_under_one_per_cent():
    random, levels = np.random.default_rng(0), np.arange(1, 10) / 10
    days = pd.date_range("2023", periods=514, name="ds")
    values = 100 + 10 * (days.day_of_week > 4)[:, None] + random.normal(0, 3, (514, 50))
    sales = pd.DataFrame(values + random.normal(0, 0.5, (514, 50)).cumsum(0), days).add_prefix("s")
    noise = random.normal(size=(514, 20))
    useless = np.hstack([noise[:, :7], noise[:, 7:14].cumsum(0), noise[:, 14:] > 1.5])
    useless = pd.DataFrame(useless, days).add_prefix("x")

    def loss(past, future=None, **roles):
        table = Forecaster.pretrained(14, **roles).predict(past, levels, future=future)
        over = sales[-14:].to_numpy().T.reshape(-1, 1) - table.iloc[:, 3:].to_numpy()
        return np.maximum(levels * over, (levels - 1) * over).mean()

    plain = loss(sales[:-14])
    assert loss(sales[:-14].join(useless), useless[-14:], known=list(useless)) < 1.01 * plain
    assert loss(sales[:-14], related=True) < 1.01 * plain


@pytest.mark.parametrize(("named_earlier", "fits"), [("0D", False), ("6D", False), ("0D", True)])
def test_a_short_context_of_your_own_does_not_hide_earlier_holidays(named_earlier, fits, tmp_path):
    days = pd.date_range("2019-01-07", "2024-06-02")
    opened = ~np.isin(days.date, [*holidays.country_holidays("FR", years=range(2019, 2025))])
    sales = pd.Series(50 * opened + np.random.default_rng(0).normal(0, 2, len(days)), days)
    weeks = sales.resample("W").sum()
    weeks.index -= pd.Timedelta(named_earlier)
    if fits:
        Forecaster(12, 9, max_steps=4, holidays="FR").fit(weeks[:-12]).save(tmp_path / "model")
        model = Forecaster.load(tmp_path / "model")
    else:
        model = Forecaster.pretrained(12, holidays="FR", settings={"data.context": 9})
    assert np.abs(model.predict(weeks[:-12])["0.5"] - weeks[-12:].to_numpy()).mean() < 9
