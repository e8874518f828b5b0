"""Given values, plans and `since` are read as the data was, and nothing in them is dropped."""

import holidays
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from support import long_form, of, wide_frame

from distdiff import DistdiffError, Forecaster, read_series
from distdiff.forecast.effects.holidays import zone_of_dates

pytestmark = pytest.mark.filterwarnings("ignore::distdiff.DistdiffWarning")
PAST = wide_frame(100, ["north", "south"], "D")  # until 11 April 2023


def saved(path, text):
    path.write_text(text)
    return path


@pytest.fixture
def german(tmp_path):
    swapped = str.maketrans(",.", ".,")
    rows = (
        f"{day:%d/%m/%Y};{f'{y + 1300:,.1f}'.translate(swapped)}"
        for day, y in PAST["north"].items()
    )
    return saved(tmp_path / "last.csv", "\n".join(["Datum;Last", *rows]))


@pytest.mark.parametrize(
    ("text", "expected"),
    [("12/04/2023;1.400", 1400), ("12/04/2023;1,400", 1.4), ("2023-04-12;1400.125", 1400.125)],
)
def test_a_given_table_takes_the_datas_marks_where_its_own_are_open(prior, german, text, expected):
    given = saved(german.with_name("given.csv"), f"Datum;Last\n{text}\n")
    assert prior.predict(german, given=given)["mean"][0] == expected


def test_a_point_between_commas_beside_decimal_commas_is_refused(prior, german):
    with pytest.raises(DistdiffError, match=r"'1\.400'.*may be a decimal"):
        prior.predict(
            german, given=saved(german.with_name("g.csv"), "Datum,Last\n2023-04-12,1.400\n")
        )


@pytest.mark.parametrize(
    "since", ["01/04/2023", "2023-04-01", "1 April 2023", pd.Timestamp("2023-04-01")]
)
def test_since_is_read_as_the_datas_dates_were(prior, german, since):
    assert prior.anomalies(german, since=since)["ds"].min() == pd.Timestamp("2023-04-01")


def test_since_is_refused_where_the_data_does_not_settle_it(prior):
    with pytest.raises(DistdiffError, match="day or its month first"):
        prior.anomalies(PAST, since="01/04/2023")


def rows(*cells):
    return pd.DataFrame([("north", "2023-04-12", "11"), *cells], columns=["unique_id", "ds", "y"])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (rows(("South", "2023-04-12", "20")), "Unknown series 'South'. Did you mean 'south'"),
        (PAST[-1:].shift(1, "D").rename(columns={"south": "sout"}), "Unknown series 'sout'"),
        (rows(("south", "2023-04-12", "twenty")), "'twenty' in column 'y'.*no number"),
        (rows(("south", "2023-04-12", "inf")), "'inf' in column 'y'.*no number"),
        (rows(("south", "2023-04-24", "20")), "'south' at 2023-04-24.*to 2023-04-23.*longer"),
        (rows(("south", "2023-04-11", "99")), "'south' at 2023-04-11.*into the data"),
        (rows(*(("south", f"2023-04-12 0{h}:00", "1") for h in (1, 2))), "several given values"),
    ],
)
def test_a_given_value_that_cannot_be_used_is_refused_beside_good_ones(prior, given, cause):
    with pytest.raises(DistdiffError, match=cause):
        prior.predict(PAST, given=given)


@pytest.mark.parametrize(("step", "hours"), [("D", 24), ("W-MON", 168)])
def test_given_rows_may_repeat_the_data_and_are_joined_as_its_rows_are(step, hours):
    model = Forecaster.pretrained(3, settings={"reading": {"frequency": step, "aggregate": "sum"}})
    lines = wide_frame(hours * 31, ["a"])
    lines.index = lines.index.normalize()
    table = model.predict(lines[: hours * 30], given=lines[hours * 28 :])
    assert table["mean"][0] == pytest.approx(lines["a"][-hours:].sum())


def test_more_given_values_than_the_limit_are_refused_before_any_forecast(monkeypatch):
    monkeypatch.delattr("distdiff.forecast.planning.given.copula_of")
    frame = wide_frame(800, [f"s{n}" for n in range(70)])
    with pytest.raises(DistdiffError, match="50,400 values are given, past the limit of 50,000"):
        Forecaster.pretrained(720).predict(frame[:80], given=frame[80:])


def test_a_long_scenario_keeps_its_tie_at_every_lead():
    noise = np.random.default_rng(0).normal(size=(3200, 2))
    pair = pd.DataFrame(noise @ np.linalg.cholesky([[1, 0.9], [0.9, 1]]).T, columns=["a", "b"])
    pair.index = pd.date_range("2023", periods=3200, freq="h")
    model = Forecaster.pretrained(200, settings={"runtime.threads": 2})
    table = model.predict(pair[:3000], given=pair[["a"]][3000:])
    means, given = of(table, "b")["mean"].to_numpy(), pair["a"][3000:].to_numpy()
    for leads in np.split(np.arange(200), 4):
        assert np.polyfit(given[leads], means[leads], 1)[0] == pytest.approx(0.9, abs=0.2)


def heated(step, length, seed=0):
    random, times = (
        np.random.default_rng(seed),
        pd.date_range("2024-05-06", periods=length, freq=step),
    )
    heat = np.interp(
        np.arange(length),
        np.arange(0, length + 30, 30),
        random.uniform(10, 34, 1 + -(-length // 30)),
    )
    return pd.DataFrame(
        {"ds": times, "y": 500 + 20 * heat + random.normal(0, 8, length), "heat": heat}
    )


@pytest.mark.parametrize(
    ("step", "every", "first"), [("h", 3, 2), ("h", 3, 0), ("30min", 2, 0), ("D", 4, 1)]
)
def test_a_coarse_plan_gives_the_forecast_of_the_full_one(step, every, first):
    table, model = heated(step, 1224), Forecaster.pretrained(24, known=["heat"])
    past, plan = table[:-24], table[-24:].drop(columns="y")
    coarse, full = (model.predict(past, future=one)["mean"] for one in (plan[first::every], plan))
    assert np.ptp(full) > 50
    assert abs(coarse - full).mean() < 3


@pytest.mark.parametrize("plan", [slice(-24, -6), slice(-1, None)], ids=["short", "late"])
def test_a_plan_that_misses_the_horizon_is_still_refused(plan):
    table = heated("h", 500)
    past = table[: -24 if plan.stop else -60]
    with pytest.raises(DistdiffError, match="'heat' is not given"):
        Forecaster.pretrained(24, known=["heat"]).predict(
            past, future=table[plan].drop(columns="y")
        )


def test_a_price_and_what_is_only_observed_keep_their_last_value_through_a_gap():
    price = [5, 5, 5, None, None, 8, 8, 8, 8, 8]
    heat = [1, 2, 3, None, None, 9, 10, 11, 12, 13]
    table = pd.DataFrame({"y": np.arange(10) % 3, "price": price, "heat": heat}, PAST.index[:10])
    panel = read_series(table, known=["price", "heat"])
    steps = panel.covariates.facts.index[3:5]
    filled = [
        panel.covariates.on_steps(name, steps, ahead=ahead).tolist()
        for name, ahead in [("price", True), ("heat", True), ("heat", False)]
    ]
    assert filled == [[5, 5], [5, 7], [3, 3]]


def test_a_plan_for_every_day_does_not_put_the_weekend_into_monday():
    table, model = heated("B", 410), Forecaster.pretrained(10, known=["heat"])
    past, plan = table[:-10], table[-10:].drop(columns="y")
    every_day = plan.set_index("ds").asfreq("D", fill_value=0).reset_index()
    assert_frame_equal(model.predict(past, future=every_day), model.predict(past, future=plan))


def test_held_out_rows_as_the_plan_do_not_come_back_as_the_forecast():
    table = heated("h", 300)
    with pytest.raises(DistdiffError, match="leaves nothing to forecast"):
        Forecaster.pretrained(24, known=["heat"]).predict(table[:-24], future=table[-24:])


@pytest.mark.parametrize(
    ("place", "zone", "day"),
    [("JP", "Asia/Tokyo", "2024-07-15"), ("MX", "America/Mexico_City", "2024-09-16")],
)
def test_holidays_fall_on_the_regions_own_dates(place, zone, day):
    local = pd.date_range("2023-06-01", f"{day} 23:00", freq="h", tz=zone)
    free = np.isin(local.date, list(holidays.country_holidays(place, years=[2023, 2024])))
    load = 1000 + 400 * ~free + np.random.default_rng(0).normal(0, 15, len(local))
    past = pd.DataFrame({"ds": local.tz_convert("UTC"), "y": load})[:-24]
    model = Forecaster.pretrained(24, holidays=place)
    if place == "MX":
        with pytest.raises(DistdiffError, match=r"several time zones.*timezone="):
            model.predict(past)
        model = Forecaster.pretrained(24, holidays=place, settings={"reading.timezone": zone})
    assert model.predict(past)["mean"].max() < 1150


def test_dates_at_midnight_in_utc_stay_dates():
    assert zone_of_dates("US", read_series(long_form(PAST.tz_localize("UTC")))) is None
