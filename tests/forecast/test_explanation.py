"""A forecast's base and the parts of its covariates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import fit

from distdiff import DistdiffError, DistdiffWarning, Forecaster

KNOWN = ["promo", "weather", "_$base", "base"]


def sales(shop="a", seed=0):
    random, days = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=412)
    promo, weather = random.random(412) < 0.2, random.choice(["dry", "rain"], 412, p=[0.7, 0.3])
    table = pd.DataFrame({"shop": shop, "ds": days, "promo": promo, "weather": weather})
    table[KNOWN[2:]] = random.normal(size=(412, 2))
    sold = -100 + 60 * promo - 20 * (weather == "rain") + random.normal(0, 2, 412)
    return table.assign(y=np.where(days < days[400], sold, np.nan))


def test_each_part_is_its_covariates_true_effect():
    table = sales()
    parts, plan = Forecaster.pretrained(12, known=KNOWN).explain(table), table[400:]
    assert list(parts)[2:] == ["base", "promo", "weather", "_$base", "base (covariate)"]
    np.testing.assert_allclose(parts["promo"], 60 * plan["promo"], atol=4)
    np.testing.assert_allclose(parts["weather"], -20 * (plan["weather"] == "rain"), atol=3)
    np.testing.assert_allclose(parts.iloc[:, 5:], 0, atol=1)
    np.testing.assert_allclose(parts["base"], -100, atol=3)


@pytest.mark.parametrize("horizon", [5, 12])
def test_the_parts_of_a_fitted_network_add_up_to_its_mean(horizon):
    table = pd.concat([sales(), sales("b", 1)])
    roles = {"reading.known": KNOWN[:3], "reading.observed": KNOWN[3:], "reading.holidays": "DE"}
    model = fit(table, **roles)
    parts = model.explain(table, horizon=horizon).iloc[:, 2:]
    assert parts["promo"].abs().max() > 0
    np.testing.assert_allclose(parts.sum(axis=1), model.predict(table, horizon=horizon)["mean"])


def test_the_command_writes_and_draws_the_parts(cli, prior):
    sales().assign(region="north").to_csv("in.csv", index=False)
    known = [flag for name in KNOWN for flag in ("--known", name)]
    flags = "--data", "in.csv", "--horizon", 12, "--id-column", "region,shop", *known
    cli("forecast", *flags, "--explain", "--out", "out.csv", "--plot", "out.png")
    assert pd.read_csv("out.csv")["promo"].max() == pytest.approx(60, abs=4)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(DistdiffError, match="nothing to explain"):
        prior.explain(sales()[["ds", "y"]])


def test_a_series_that_only_the_plan_has_is_named():
    table = pd.concat([sales(), sales("b", 1), sales("new", 2)[400:]])[["shop", "ds", "promo", "y"]]
    past, plan = table.dropna(), table[table["y"].isna()].drop(columns="y")
    with pytest.warns(DistdiffWarning, match="No forecast is made of 'new'"):
        Forecaster.pretrained(12, known=["promo"]).predict(past, future=plan)
