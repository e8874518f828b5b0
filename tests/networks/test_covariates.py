import json

import holidays
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from support import TINY, of

from distdiff import DistdiffError, DistdiffWarning, Forecaster, read_series
from distdiff.config import build_config
from distdiff.data.encoding import Encoding

pytestmark = pytest.mark.filterwarnings("ignore:Columns not used")
ROLES = {"known": ["promo", "sky"], "observed": ["visits"], "static": ["region"], "holidays": "DE"}
TRAINING = {"steps_per_epoch": 70, "batch_size": 32, "learning_rate": 0.004}


def shops(days=420, seed=0):
    """Sales that a promotion lifts by 10, rain lowers by 4, and a holiday by 8."""
    random, dates = np.random.default_rng(seed), pd.date_range("2022-03-01", periods=days)
    table = pd.DataFrame({"shop": np.repeat(["a", "b", "c"], days), "date": np.tile(dates, 3)})
    table["region"] = table["shop"].map({"a": "north", "b": "north", "c": "south"})
    table["promo"] = random.random(len(table)) < 0.3
    table["sky"] = random.choice(["sun", "cloud", "rain"], len(table))
    free = table["date"].dt.date.isin(holidays.country_holidays("DE", years=[2022, 2023]))
    table["y"] = 50 + 10 * table["promo"] - 4 * (table["sky"] == "rain") - 8 * free
    table["y"] += random.normal(size=len(table))
    return table.assign(visits=3 * table["y"] + random.normal(size=len(table)))


def cut(table, steps=7):
    """The history, and the rows after it without what cannot be known."""
    later = table["date"] > table["date"].max() - pd.Timedelta(days=steps)
    return table[~later], table[later].drop(columns=["y", "visits"])


@pytest.fixture(scope="module")
def model():
    return Forecaster(7, config=TINY, settings={"training": TRAINING}, **ROLES).fit(cut(shops())[0])


@pytest.mark.slow
def test_known_covariates_move_the_forecast_by_their_effect(model):
    past, future = cut(shops())
    table = model.predict(past, future=future)
    assert np.abs(table["mean"].to_numpy() - shops().loc[future.index, "y"]).mean() < 1.6
    on, off = (
        model.predict(past, future=future.assign(promo=flag))["mean"] for flag in (True, False)
    )
    assert (on - off).mean() == pytest.approx(10, abs=1.5)


@pytest.mark.slow
def test_the_future_may_be_trailing_rows_a_table_or_one_for_all_series(model, tmp_path):
    past, future = cut(shops())
    expected = model.predict(past, future=future.sample(frac=1, random_state=0))
    pd.concat([past, future]).to_csv(tmp_path / "all.csv", index=False)
    model.save(tmp_path / "model")
    assert_frame_equal(
        Forecaster.load(tmp_path / "model").predict(tmp_path / "all.csv"), expected, rtol=1e-5
    )
    shared = future[future["shop"] == "b"].drop(columns=["shop", "region"])
    assert_frame_equal(of(model.predict(past, future=shared), "b"), of(expected, "b"))


@pytest.mark.slow
def test_a_missing_future_is_named_and_an_unseen_category_falls_back(model):
    past, future = cut(shops())
    with pytest.raises(DistdiffError, match=r"'promo' is not given for 'c' at 2023-04-23.*future="):
        model.predict(past, future=future[:-2])
    assert len(model.predict(past, future=future[:-2], horizon=5)) == 15
    gap = future.assign(sky=future["sky"].mask(future["date"] == "2023-04-20"))
    with pytest.warns(DistdiffWarning, match="'sky' is not given for 'a' at 2023-04-20"):
        expected = model.predict(past, future=gap)
    assert_frame_equal(model.predict(past, future=gap.fillna({"sky": "hail"})), expected)


@pytest.mark.filterwarnings("ignore:The .* sampler")
@pytest.mark.parametrize("sampler", ["calibrated", "early", "full", "instance"])
@pytest.mark.slow
def test_every_sampler_uses_them_beyond_the_models_horizon_too(model, sampler):
    past, future = cut(shops(), 10)
    paths = model.sample(past, 8, future=future, horizon=10, sampler=sampler)
    means = paths.groupby(["unique_id", "ds"])["y"].mean().to_numpy()
    assert np.abs(means - shops().loc[future.index, "y"]).mean() < 2


@pytest.mark.slow
def test_a_backtest_tells_what_each_covariate_is_worth(model):
    worth = model.backtest(cut(shops())[0]).covariates.set_index("covariate")["mae_rise"]
    assert worth["promo"] > 1 > worth["sky"] > 0.15
    assert worth[["visits", "region"]].abs().max() < 0.05


@pytest.mark.slow
def test_no_later_target_or_observed_value_moves_an_earlier_forecast(model):
    table, day = shops(480), pd.Timestamp("2023-06-01")
    changed, later = table.copy(), table["date"] >= day
    changed.loc[later, ["y", "visits"]] *= -9
    tables = [
        model.backtest(data, stride=3, update_every=15, track=True).forecasts
        for data in (table, changed)
    ]
    early = tables[0]["cutoff"] < day
    assert 30 * 7 < early.sum() < len(early)
    assert_frame_equal(*(one[early].drop(columns="y") for one in tables), check_exact=True)
    assert (tables[0]["mean"] != tables[1]["mean"])[~early].all()
    plain = model.backtest(table, stride=3).forecasts
    assert (plain["0.95"] != tables[0]["0.95"])[early].mean() > 0.5


@pytest.mark.slow
def test_the_prior_learns_a_shared_covariate_and_five_of_noise_cost_little():
    random, days = np.random.default_rng(0), pd.date_range("2020", periods=1200)
    heat = random.normal(size=1200)
    wide = pd.DataFrame({"heat": heat, "ice": 20 + 3 * heat, "soup": 20 - 3 * heat}, days)
    wide[["ice", "soup"]] += random.normal(size=(1200, 2))
    noise = pd.DataFrame(random.normal(size=(1200, 5)), days).add_prefix("noise ")
    settings, errors = {"training": {"max_steps": 30, "batch_size": 32, "refit": False}}, []
    for data in (wide, wide.join(noise)):
        known = list(data.columns.drop(["ice", "soup"]))
        table = Forecaster(7, 56, known=known, settings=settings).fit(data).backtest(data).forecasts
        errors.append((table["y"] - table["0.5"]).abs().mean())
    assert errors[0] < 1.0  # the noise alone gives 0.8, and no covariate 2.5
    assert errors[1] < 1.02 * errors[0]


@pytest.mark.parametrize(
    ("frequency", "expected"),
    [
        ("D", [[0, 1, 1, 0]]),
        ("12h", [[0, 0, 1, 1]]),
        ("W", [[2, 1, 0, 0], [0, 2, 1, 0]]),  # from each Sunday on, and up to it
        ("MS", [[1, 0, 1, 1]]),
        ("ME", [[2, 1, 0, 1]]),
    ],
)
def test_holidays_are_counted_per_step(frequency, expected):
    panel = read_series(pd.Series(1.0, pd.date_range("2023-12-24", periods=4, freq=frequency)))
    encoding = Encoding.fit(panel, build_config({"reading.holidays": "de"}), panel.lengths)
    values = encoding.table(panel, panel.lengths, 0).values
    np.testing.assert_allclose(np.sinh(values.T / 2), expected, atol=1e-6)


@pytest.mark.slow
def test_the_commands_train_forecast_update_and_backtest_with_covariates(cli):
    past, future = cut(shops())
    cut(past, 40)[0].to_csv("old.csv", index=False)
    past.to_csv("new.csv", index=False)
    future.to_csv("future.csv", index=False)
    roles = [
        "--known",
        "promo,sky",
        "--observed",
        "visits",
        "--static",
        "region",
        "--holidays",
        "DE-BY",
    ]
    cli("train", "--config", TINY, "--data", "old.csv", "--horizon", 7, *roles, "--out", "run")
    report = json.loads(cli("backtest", "run", "--data", "new.csv", "--json", "--joint").out)
    assert [row["covariate"] for row in report["covariates"]] == [
        "holidays",
        "promo",
        "sky",
        "region",
        "visits",
    ]
    assert "MAE without it" in cli("backtest", "run").out
    cli("update", "run", "--data", "new.csv", "--out", "next")
    assert (
        "no rows that are newer"
        in cli("update", "next", "--data", "new.csv", "--out", "x", status=2).err
    )
    assert "--future" in cli("forecast", "next", "--out", "out.csv", status=2).err
    cli("forecast", "next", "--future", "future.csv", "--out", "out.csv", "--plot", "out.png")
    assert pd.read_csv("out.csv")["ds"].tolist() == future["date"].astype(str).tolist()
    assert "Did you mean" in cli("train", "--data", "old.csv", "--holidays", "DE-BYY", status=2).err
