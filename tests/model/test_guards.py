import numpy as np
import pandas as pd
import pytest
from support import fit, of

from distdiff import DistdiffWarning, Forecaster


def office(hours):
    return 20 + 80 * ((hours.hour >= 8) & (hours.hour < 17))


def noisy(level, index, deviation=2):
    return pd.DataFrame(
        {"y": level + np.random.default_rng(0).normal(0, deviation, len(index))}, index
    )


def error(table, truth):
    return np.abs(table["mean"].to_numpy() - np.asarray(truth)).mean()


def test_a_lone_bad_reading_is_ignored_by_name_but_a_yearly_peak_is_not(prior, fitted, frame):
    spoilt = frame.copy()
    spoilt.iloc[-5, 0] = 1000
    for model in (prior, fitted):
        with pytest.warns(DistdiffWarning, match=f"a at {frame.index[-5]}"):
            assert error(model.predict(spoilt), model.predict(frame)["mean"]) < 0.15
    months = pd.date_range("2001", periods=204, freq="MS")
    peaked = prior.predict(noisy(10 + 500 * (months.month == 12), months, 1))
    assert peaked["mean"].iloc[-1] == pytest.approx(510, rel=0.05)


def test_a_constant_is_forecast_as_itself(prior, frame):
    flat = frame.assign(b=1e6)
    for model in (prior, fit(flat)):
        assert set(of(model.predict(flat), "b").iloc[:, 2:].stack()) == {1e6}
        assert set(of(model.sample(flat, 3), "b")["y"]) == {1e6}


def test_the_only_series_is_known_under_another_name_but_not_at_another_level(frame):
    model = fit(frame[["a"]])
    expected = model.predict(frame[["a"]])["mean"]
    assert model.predict(frame["a"].rename("load"))["mean"].equals(expected)
    assert not np.allclose(model.predict(frame["a"].rename("load") + 50)["mean"] - 50, expected)


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_seasons_follow_the_clock_on_the_day_it_changes(day):
    hours = pd.date_range(end=f"{day} 23:00", periods=900, freq="h", tz="Europe/Berlin")
    past, scratch = noisy(office(hours), hours)[:-24], {"data.horizon": 24}
    for model in (Forecaster.pretrained(24), fit(past, **scratch)):
        assert np.abs(model.predict(past)["mean"] - office(hours)[-24:]).max() < 20
