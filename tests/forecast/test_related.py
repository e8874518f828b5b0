import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.optimize import minimize

from benchmarks.related import HORIZON, chain, responses
from distdiff import DistdiffError, DistdiffWarning, Forecaster
from distdiff.forecast.effects.pooling import pooled_slopes

SEEDS = pytest.mark.parametrize("seed", range(3))
DAYS = pd.date_range("2024-01-01", periods=214)


def test_the_pooled_slope_is_that_of_a_poisson_regression():
    random = np.random.default_rng(0)
    half = random.normal(size=(1, 6, 20, 5, 1))
    x = np.concatenate([half, np.flip(half, 3)], 3)  # with no drift through a block
    y = random.poisson(random.uniform(5, 10, (6, 20, 1, 1)) * np.exp(0.4 * x[0])).astype(float)

    def surprise(slope):  # of each block's counts, given their sum
        odds = slope[0] * x[0]
        return -(y * (odds - np.log(np.exp(odds).sum(2, keepdims=True)))).sum()

    assert pooled_slopes(y, x) == pytest.approx(minimize(surprise, [0.0]).x, abs=0.005)
    assert pooled_slopes(y, random.normal(size=x.shape)) == 0


@SEEDS
def test_a_covariate_that_only_drifts_is_not_taken_for_the_cause_of_a_trend(seed):
    random, steps = np.random.default_rng(seed), np.arange(120).reshape(10, 12, 1)
    index = (steps / 60 + random.normal(0, 0.002, steps.shape)) * np.ones((1, 40, 1, 1, 1))
    sales = random.poisson(200 * np.exp(steps / 300), (40, *steps.shape)).astype(float)
    assert pooled_slopes(sales, index) == 0


@SEEDS
def test_a_covariate_that_once_met_a_shared_shock_is_not_taken_for_its_cause(seed):
    random, flag = np.random.default_rng(seed), np.zeros((1, 40, 10, 12, 1))
    blocks = random.permutation(10)
    flag[:, :, blocks[0], 4:7] = 1
    assert pooled_slopes(random.poisson(200 * np.exp(flag[0] / 2)).astype(float), flag) == 0
    flag[:, :, blocks[1], 2:5] = 1
    again = pooled_slopes(random.poisson(200 * np.exp(flag[0] / 2)).astype(float), flag)
    assert again == pytest.approx(0.5, abs=0.02)


@SEEDS
def test_a_leader_that_is_barely_ahead_does_not_spoil_a_long_horizon(seed):
    random, times = np.random.default_rng(seed), pd.date_range("2024", periods=1249, freq="h")
    swell = pd.Series(random.normal(0, 8, 1249)).ewm(alpha=0.05).mean().to_numpy()
    air = swell + 10 * np.sin(np.arange(1249) * np.pi / 12)
    table = pd.DataFrame(
        {"air": air[1:], "wall": air[:-1] + random.normal(0, 0.05, 1248)}, times[1:]
    )
    alone, related = (
        Forecaster.pretrained(48, related=one).predict(table[:-48]).query("unique_id == 'wall'")
        for one in (False, True)
    )
    assert (related["0.5"] - alone["0.5"]).abs().mean() < 0.5


def test_a_group_finds_effects_that_are_too_weak_for_each_series():
    model = Forecaster.pretrained(HORIZON, known=["promo", "price"], related=True)
    lift, response = responses(model, *chain(20, 3))
    assert lift == pytest.approx(1, abs=0.1)
    assert response == pytest.approx(1, abs=0.2)


@SEEDS
def test_a_neighbours_promotion_is_felt_within_the_group_only(seed):
    random, days = np.random.default_rng(seed), pd.date_range("2024", periods=364)
    promos = (random.random((52, 8)) < 0.2).repeat(7, 0)
    promos[-7:] = np.arange(8) == (brand := 1 + seed)
    loss = random.uniform(0.3, 0.6) * promos[:, brand, None] * np.isin(np.arange(8), [0, 7])
    sales = random.poisson(100 * (1 + promos) * (1 - loss))
    table = pd.concat(
        pd.DataFrame({"unique_id": f"i{i}", "shelf": "ab"[i > 5], "ds": days, "y": y, "promo": on})
        for i, (y, on) in enumerate(zip(sales.T, promos.T, strict=True))
    )
    table.loc[table.ds >= days[-7], "y"] = np.nan
    model = Forecaster.pretrained(7, known=["promo"], static=["shelf"], related="shelf")
    means = model.predict(table).groupby("unique_id")["mean"].mean()
    assert means["i0"] == pytest.approx(100 * (1 - loss[-1, 0]), abs=10)
    assert means["i7"] > means["i0"] + 15


@pytest.mark.parametrize(("frequency", "lag"), [("h", 5), ("D", 9), ("10min", 20)])
def test_a_leading_series_is_found_among_many(frequency, lag):
    random = np.random.default_rng(lag)
    values = pd.DataFrame(random.normal(0, 10, (700, 30))).ewm(alpha=0.3).mean().to_numpy(copy=True)
    values[:, 3] = -np.roll(values[:, 17], lag) + random.normal(0, 0.3, 700)
    table = pd.DataFrame(values, pd.date_range("2024", periods=700, freq=frequency)).add_prefix("s")
    found = Forecaster.pretrained(lag, related=True).predict(table[:-lag])
    assert np.abs(found.query("unique_id == 's3'")["0.5"] - values[-lag:, 3]).mean() < 1


def shelf(size=1.0, age=0):
    """Two categories, with a new loaf that has sold for so many days."""
    random, promo = np.random.default_rng(0), np.random.default_rng(1).random(214) < 0.1
    levels = {f"bread {i}": 100 * x for i, x in enumerate(random.lognormal(0, 0.3, 14))}
    levels |= {f"spice {i}": 4 for i in range(5)} | {"bread new": 100 * size}
    table = pd.concat(
        pd.DataFrame({"item": name, "kind": name[:5], "ds": DAYS, "promo": promo}).assign(
            y=random.poisson(level * (1 + promo) * (1 + 0.5 * (DAYS.day_of_week == 5))).astype(
                float
            )
        )
        for name, level in levels.items()
    )
    table = table[(table["item"] != "bread new") | (table.ds >= DAYS[200 - age])]
    return table.assign(y=table.y.where(table.ds < DAYS[200]))


def launcher(**more):
    settings = {"reading.id_column": "item"}
    return Forecaster.pretrained(14, known=["promo"], static=["kind"], settings=settings, **more)


@pytest.mark.parametrize(("size", "age"), [(1, 0), (0.3, 2), (3, 8)])
def test_a_new_item_takes_after_its_group_and_then_after_its_first_sales(size, age):
    table = shelf(size, age)
    table.loc[(table["item"] == "bread new") & (table.ds == DAYS[206]), "promo"] = True
    new = launcher(related="kind").predict(table).query("unique_id == 'bread new'")
    first = table.query("item == 'bread new' and not promo").y.dropna()
    size = first.mean() / 100 if age == 2 else size  # two weekdays are all that it can know
    planned = table.query("item == 'bread new'")[-14:]
    expected = 100 * size * (1 + planned.promo) * (1 + 0.5 * (planned.ds.dt.day_of_week == 5))
    assert list(new["0.5"]) == pytest.approx(list(expected), rel=0.25)
    widths = (new["0.95"] - new["0.05"]) / np.sqrt(new["0.5"])  # 3.3 for a Poisson law
    assert (widths.median() > 7) == (age == 0)


def test_a_launch_in_a_plan_of_its_own_reaches_paths_totals_and_the_command(cli):
    table, model = shelf(), launcher(related="kind")
    past, plan = table.dropna(), table[table.y.isna()].drop(columns="y")
    assert_frame_equal(together := model.predict(table), model.predict(past, future=plan))
    totals = model.totals(past, by="kind", future=plan, samples=200).set_index("unique_id")
    bread = together[together.unique_id.str.startswith("bread")]
    assert totals.loc["bread", "mean"].sum() == pytest.approx(bread["mean"].sum(), rel=0.01)
    table.to_csv("sales.csv", index=False)
    flags = "--known", "promo", "--static", "kind", "--related", "kind", "--id-column", "item"
    cli(
        "forecast",
        "--data",
        "sales.csv",
        "--horizon",
        14,
        *flags,
        "--out",
        "o.csv",
        "--plot",
        "o.png",
    )
    assert list(pd.read_csv("o.csv")["mean"]) == pytest.approx(list(together["mean"]), rel=1e-3)


@pytest.mark.filterwarnings("ignore:With no training, static")
def test_a_series_without_a_forecast_is_named():
    table = shelf()
    past, plan = table.dropna(), table[table.y.isna()].drop(columns="y")
    with pytest.warns(DistdiffWarning, match=r"No forecast is made of 'bread new'.*related"):
        launcher().predict(past, future=plan)
    with pytest.warns(DistdiffWarning, match="No forecast is made of 'bread new'"):
        launcher(related="kind").predict(past, future=plan.drop(columns="kind"))
    with pytest.raises(DistdiffError, match=r"related by 'brand'.*static"):
        launcher(related="brand").predict(table)


@pytest.mark.slow
def test_a_fit_with_related_series_is_stored_backtested_and_launches_too(tmp_path):
    table, roles = shelf(), {"known": ["promo"], "static": ["kind"], "related": "kind"}
    model = Forecaster(14, max_steps=12, settings={"reading.id_column": "item"}, **roles)
    model.fit(table).save(tmp_path)
    assert_frame_equal(found := model.predict(table), Forecaster.load(tmp_path).predict(table))
    assert 80 < found.query("unique_id == 'bread new'")["0.5"].median() < 130
    assert model.backtest(table).covariates.mae_rise[0] > 0.3
