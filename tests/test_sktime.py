import copy

import numpy as np
import pandas as pd
import pytest
from support import wide_frame

from distdiff import Forecaster

pytest.importorskip("sktime")
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import ExpandingWindowSplitter
from sktime.utils.estimator_checks import check_estimator

from distdiff.sktime import DistdiffForecaster

pytestmark = pytest.mark.filterwarnings("ignore::distdiff.DistdiffWarning")


@pytest.mark.slow
def test_all_of_sktimes_own_checks_pass():
    results = check_estimator(DistdiffForecaster, verbose=False)
    assert len(results) > 100
    assert {name: result for name, result in results.items() if result != "PASSED"} == {}


def test_evaluate_finds_it_better_than_the_last_value():
    y = wide_frame(400, ["a"])["a"].to_period()
    splits = ExpandingWindowSplitter(fh=range(1, 13), initial_window=340, step_length=24)
    ours, naive = (
        evaluate(forecaster, splits, y, strategy="update", error_score="raise").iloc[:, 0]
        for forecaster in (DistdiffForecaster(pretrained=True), NaiveForecaster())
    )
    assert len(ours) == 3
    assert ours.mean() < naive.mean()


def test_each_series_of_a_panel_gets_its_own_forecast_though_one_ends_early():
    frame = wide_frame(200, ["a", "b", "c", "d"]) * [1, 10, 100, 1000]
    frame.iloc[-2:, 1] = np.nan
    shops = {"south": frame[["a", "b"]], "north": frame[["c", "d"]].set_axis(["a", "b"], axis=1)}
    forecaster = DistdiffForecaster(pretrained=True).fit(pd.concat(shops, names=["shop"]))
    means, quantiles = forecaster.predict([1, 3]), forecaster.predict_quantiles(alpha=[0.1, 0.9])
    direct = Forecaster.pretrained(5).predict(frame, [0.1, 0.9]).set_index(["unique_id", "ds"])
    for name, shop, column in zip(frame, ["south"] * 2 + ["north"] * 2, "abab", strict=True):
        expected = direct.loc[name].loc[means.loc[shop].index]
        np.testing.assert_allclose(means.loc[shop, column], expected["mean"], rtol=1e-4)
        np.testing.assert_allclose(quantiles.loc[shop, column], expected.iloc[:, 1:], rtol=1e-4)


@pytest.mark.slow
def test_a_fit_uses_exogenous_data_and_an_update_learns():
    random = np.random.default_rng(0)
    days = pd.period_range("2020", periods=606, freq="D")
    X = pd.DataFrame({"offer": (random.random(606) < 0.3) * 1.0}, days)
    y = 50 + 30 * X["offer"] + random.normal(0, 1, 606)
    forecaster = DistdiffForecaster(settings={"training.max_steps": 100})
    forecaster.fit(y[:560], X[:560], fh=range(1, 7))
    unchanged = copy.deepcopy(forecaster).update(y[560:600], X[560:600], update_params=False)
    forecaster.update(y[560:600], X[560:600])
    assert not np.allclose(*(one.predict(X=X[600:]) for one in (forecaster, unchanged)))
    offered, not_offered = (forecaster.predict(X=X[600:] * 0 + offer) for offer in (1, 0))
    assert list(offered.index) == list(days[600:])
    assert (offered - not_offered).mean() > 15
