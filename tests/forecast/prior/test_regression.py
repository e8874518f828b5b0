"""Covariates with no training."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

from distdiff import DistdiffError, DistdiffWarning, Forecaster
from distdiff.config.loading import build_config
from distdiff.data.batch import History
from distdiff.forecast.effects.regression import regress
from distdiff.methods.building import build_method
from distdiff.model.ensemble import Ensemble
from distdiff.model.member import Member
from distdiff.model.model import Model
from distdiff.model.stored import save_model

DAYS = pd.date_range("2023-01-02", periods=314)
WEEK = 100 + 25 * (DAYS.day_of_week > 4)


def forecast(table, **roles):
    past, future = table.rename_axis("ds")[:-14], table.rename_axis("ds")[-14:]
    future = future[roles["known"]] if "known" in roles else None
    return Forecaster.pretrained(14, **roles).predict(past, future=future)


def test_clear_effects_are_those_of_least_squares():
    x, noise = torch.randn(2, 1, 510, 2, generator=torch.Generator().manual_seed(0))
    y = x @ torch.tensor([2.0, -1.0]) + 0.1 * noise[..., 0]
    history = History.of(y[:, :500], 10)._replace(
        covariates=x / 2, extras={"roles": ("known",) * 2}
    )
    expected = x[0, :500] @ torch.linalg.lstsq(x[0, :500], y[0, :500]).solution
    shift = regress(history).shift[0, :500]
    torch.testing.assert_close(shift - shift.mean(), expected - expected.mean(), atol=0.06, rtol=0)


@pytest.mark.parametrize(
    "effect",
    [
        lambda x: 12 * x,
        lambda x: WEEK * (np.exp(0.3 * x) - 1),
        lambda x: 8 * x**2,
        lambda x: 12 * np.roll(x, 3),
    ],
    ids=["added", "multiplied", "bent", "late"],
)
def test_a_known_column_moves_the_forecast(effect):
    x, noise = np.random.default_rng(0).normal(size=(2, 314))
    level = WEEK + effect(x)
    table = forecast(pd.DataFrame({"x": x, "y": level + noise}, DAYS), known=["x"])
    assert (
        np.abs(table["0.5"] - level[-14:]).median()
        < 0.3 * np.abs(effect(x) - effect(x).mean()).mean()
    )


def test_categories_and_holidays_count_too():
    random, days = np.random.default_rng(0), pd.date_range(end="2024-12-31", periods=700)
    sky = random.choice(["sun", "cloud", "rain"], 700)
    closed = days.strftime("%m-%d").isin(["01-01", "05-01", "10-03", "12-25", "12-26"])
    closed |= days.isin(pd.to_datetime(["2023-04-07", "2023-04-10", "2023-05-18", "2023-05-29"]))
    closed |= days.isin(pd.to_datetime(["2024-03-29", "2024-04-01", "2024-05-09", "2024-05-20"]))
    level = 100 - 20 * (sky == "rain") - 60 * closed
    sales = pd.DataFrame({"sky": sky, "y": level + random.normal(0, 2, 700)}, days)
    assert np.abs(forecast(sales, known=["sky"], holidays="DE")["0.5"] - level[-14:]).max() < 8


@pytest.mark.filterwarnings("ignore:Columns not used")
def test_columns_that_explain_nothing_do_no_harm():
    random = np.random.default_rng(0)
    sales = pd.DataFrame(WEEK[:, None] + random.normal(size=(314, 20)).cumsum(0), DAYS).add_prefix(
        "s"
    )
    late = np.where(np.arange(314) < 280, np.nan, random.exponential(size=314))
    useless = {"noise": random.normal(size=314), "drift": random.normal(1, 1, 314).cumsum()}
    useless |= {"late": late, "unmoved": 1.0 * (np.arange(314) >= 303)}
    plain, given = forecast(sales), forecast(sales.assign(**useless), known=list(useless))
    assert (plain["0.5"] - given["0.5"]).abs().mean() < 0.05


def test_an_observed_column_helps_as_far_as_it_leads():
    visits, noise = np.random.default_rng(0).normal(size=(2, 314))
    level = WEEK + 10 * np.roll(visits, 5)
    table = forecast(
        pd.DataFrame({"visits": visits, "y": level + noise}, DAYS), observed=["visits"]
    )
    assert np.abs(table["0.5"] - level[-14:])[:5].mean() < 3
    widths = table["0.95"] - table["0.05"]
    assert widths[:5].max() < 20 < 28 < widths[5:].min()


def test_the_command_uses_them_and_names_what_needs_a_fit(cli):
    promo = np.random.default_rng(0).random(314) < 0.3
    sales = pd.DataFrame({"promo": promo, "y": WEEK + 40 * promo}, DAYS.rename("ds"))
    sales[:-14].to_csv("past.csv")
    sales[-14:][["promo"]].to_csv("plan.csv")
    command = "forecast", "--data", "past.csv", "--horizon", 14, "--out", "out.csv"
    cli(*command, "--known", "promo", "--future", "plan.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv")["0.5"], sales["y"][-14:], atol=3)
    assert "static covariates need --related" in cli(*command, "--static", "promo").err
    first = build_config({"model.network": "prior", "model.prior": "none", "data.context": 96})
    network = Member(build_method(first, 0, 1), first)
    save_model(Model(first, Ensemble((network,))), Path("first"))
    with pytest.raises(DistdiffError, match="needs a fit to use covariates"):
        forecast(sales, known=["promo"], prior="first")


def test_different_future_rows_for_one_step_are_refused():
    sales = pd.DataFrame({"ds": DAYS, "promo": np.arange(314) % 3 == 0, "y": WEEK})
    model, plan = Forecaster.pretrained(14, known=["promo"]), sales[-14:].drop(columns="y")
    once, twice = (model.predict(sales[:-14], future=pd.concat([plan] * n)) for n in (1, 2))
    assert_frame_equal(once, twice)
    with pytest.raises(DistdiffError, match="different rows for 2023-11-11"):
        model.predict(sales[:-14], future=pd.concat([plan, plan[-1:].assign(promo=True)]))


def test_an_empty_cell_in_the_last_future_row_is_a_gap():
    sales = pd.DataFrame({"heat": np.append(np.sin(np.arange(313)), np.nan), "y": WEEK}, DAYS)
    with pytest.warns(DistdiffWarning, match="'heat' is not given for 'y' at 2023-11-11"):
        assert len(forecast(sales, known=["heat"])) == 14


def test_any_region_can_be_chosen_and_unknown_years_are_named():
    days = pd.date_range("1989-06-01", "1992-06-01")
    with pytest.warns(DistdiffWarning, match="No holidays of de-augsburg are known for .*1989"):
        Forecaster.pretrained(3, holidays="de-augsburg").predict(pd.Series(range(len(days)), days))
