"""Readings that their forecast makes improbable."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import of, wide_frame

from distdiff import DistdiffError


def readings(length=500, series=3, seed=0):
    times = pd.date_range("2024-03-04", periods=length, freq="h")
    wave = 50 + 20 * np.sin(np.arange(length) * np.pi / 12)[:, None]
    values = wave + np.random.default_rng(seed).normal(0, 2, (length, series))
    return pd.DataFrame(values, times).add_prefix("host")


@pytest.mark.parametrize(("size", "start", "length"), [(18, 440, 10), (-25, 453, 6), (400, 470, 1)])
def test_an_incident_is_flagged_throughout_and_what_follows_is_not(prior, size, start, length):
    frame = readings()
    frame.iloc[start : start + length, 0] += size
    found = prior.anomalies(frame, since=frame.index[420])
    flagged = found[found["anomaly"]]
    assert len(found) == 240
    assert of(flagged, "host0")["ds"].tolist() == frame.index[start : start + length].tolist()
    assert len(flagged) <= length + 1


def test_a_lasting_change_is_accepted_after_the_stated_time(prior):
    frame = readings(series=1)
    frame[430:] += 40
    soon, never = (
        prior.anomalies(frame, since=frame.index[430], accept_after=steps)["anomaly"]
        for steps in (8, 100)
    )
    assert soon[:8].all()
    assert soon[8:].sum() <= 1
    assert never.all()


def test_each_reading_is_judged_by_the_forecast_of_the_step_before(prior):
    frame = readings(300, 2)
    frame.iloc[290, 1] += 30
    frame.iloc[295, 0] = np.nan
    found = prior.anomalies(frame, since="2024-03-16 00:30").set_index(["unique_id", "ds"])
    assert len(found) == 2 * 11 - 1
    for step in (289, 290):
        row = found.loc["host1", frame.index[step]]
        tail = max(row["probability"] / 2, 1e-12)
        table = prior.predict(frame[["host1"]][:step], [tail, 0.5, 1 - tail], horizon=1)
        low, median, high = table.iloc[0, 3:]
        assert row["expected"] == pytest.approx(median, abs=0.05)
        assert row["anomaly"] or min(abs(row["y"] - low), abs(row["y"] - high)) < 0.05
        assert row["anomaly"] == (step == 290)


@pytest.mark.slow
def test_ordinary_readings_have_uniform_probabilities(prior):
    found = prior.anomalies(readings(series=12), 0.9, since="2024-03-16")
    assert found["anomaly"].mean() == pytest.approx(0.1, abs=0.03)
    assert found["probability"].mean() == pytest.approx(0.5, abs=0.04)


def test_zeros_and_constants_are_ordinary_until_they_change(prior):
    frame = readings(200, 1).assign(idle=7.0, rare=np.random.default_rng(0).poisson(0.1, 200))
    frame.iloc[190, 1] = 8
    found = prior.anomalies(frame.drop(columns="host0"), since=frame.index[170])
    assert of(found, "idle")["anomaly"].to_numpy().nonzero()[0].tolist() == [20]
    assert (of(found, "rare").query("y == 0")["probability"] == 1).all()


def test_a_fitted_model_judges_all_but_the_first_fifth(fitted):
    frame = wide_frame(200)
    frame.iloc[150, 2] += 30
    found = fitted.anomalies(frame)
    assert found["ds"].min() == frame.index[40]
    assert found.loc[found["probability"].idxmin(), ["unique_id", "ds"]].tolist() == [
        "c",
        frame.index[150],
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 99.9}, "between 0 and 1"),
        ({"since": "2031"}, "no reading to judge"),
        ({"since": "soon"}, "a time like the data's"),
        ({"accept_after": 0}, "at least 1 step"),
    ],
)
def test_a_wrong_argument_is_named(prior, options, message):
    with pytest.raises(DistdiffError, match=message):
        prior.anomalies(readings(60), **options)


def test_the_command_lists_writes_and_draws_them(cli):
    frame = readings(200).tz_localize("Europe/Berlin")
    frame.iloc[190, 1] += 40
    frame.to_csv("in.csv")
    flags = "--since", "2024-03-11 12:00", "--out", "out.csv", "--plot", "out.png"
    result = cli("anomalies", "--data", "in.csv", *flags)
    assert "1 of 60 readings are flagged" in result.out
    assert pd.read_csv("out.csv").query("anomaly")["ds"].tolist() == [str(frame.index[190])]
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
