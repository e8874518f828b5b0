"""Paths that are joint across series, updates, and intervals that track their misses."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scoringrules
import torch
from pandas.testing import assert_frame_equal
from support import fit, of, wide_frame

from distdiff import DistdiffError, read_series
from distdiff.evaluation.joint import joint_scores
from distdiff.model.alignment import build_dataset
from distdiff.model.paths import copula_of, draw_paths
from distdiff.networks.quantiles import NORMAL_SCORES
from distdiff.runtime.ranks import Ranks
from distdiff.sources.demo import synthetic_panel


def factor_model(length, series=6, seed=0):
    """Two common autoregressions, on which the last series loads with the other sign."""
    parts = synthetic_panel(length, series + 2, phi=0.7, cycle=0, seed=seed).values.reshape(
        -1, length
    )
    loadings = np.array([[1, 0.5], [1, -0.5]] * (series // 2 - 1) + [[1, 0], [-1, 0]])
    values = loadings @ parts[:2] + 0.5 * parts[2:]
    return pd.DataFrame(values.T, pd.date_range("2020", periods=length, freq="h")).add_prefix("s")


@pytest.fixture(scope="module")
def model():
    return fit(factor_model(4000), **{"training.steps_per_epoch": 40, "evaluation.samples": 100})


@pytest.mark.slow
def test_the_interval_of_a_total_holds_only_with_joint_paths(model, monkeypatch):
    result = model.backtest(factor_model(4000), joint=True).totals.set_index("sum_over")
    assert 0.86 < result.loc["series", "coverage_90"] < 0.94
    monkeypatch.setattr("distdiff.model.calibration.dependence._FEW_SURPRISES", 1e9)  # none shared
    without = model.backtest(factor_model(4000), joint=True).totals.set_index("sum_over")
    assert without.loc["series", "coverage_90"] < 0.83
    assert (
        result.loc["series", ["crps", "energy"]] < without.loc["series", ["crps", "energy"]]
    ).all()


@pytest.mark.parametrize("which", ["fitted", "prior"])
@pytest.mark.slow
def test_paths_have_the_correlations_of_the_process(model, prior, which):
    paths = (model if which == "fitted" else prior).sample(factor_model(4000), 400)
    table = paths.pivot(index=["ds", "sample"], columns="unique_id", values="y")
    found = (table - table.groupby("ds").transform("mean")).corr()
    np.testing.assert_allclose(found, factor_model(50_000).corr(), atol=0.16)


@pytest.mark.slow
def test_a_series_paths_do_not_depend_on_which_others_are_asked_for(model):
    frame = factor_model(4000)
    alone = model.sample(frame[["s2"]], 9)
    assert_frame_equal(alone, of(model.sample(frame, 9), "s2"), atol=1e-4)


@pytest.mark.slow
def test_totals_are_the_quantiles_of_summed_paths(model):
    frame, groups = factor_model(4000), {"s0": "x", "s1": "x", "s5": "y"}
    paths = model.sample(frame, 50)
    for options, keys in (
        ({}, [paths["ds"]]),
        ({"by": groups}, [paths["unique_id"].map(groups), paths["ds"]]),
        ({"by": "unique_id", "over_horizon": True}, [paths["unique_id"]]),
    ):
        sums = paths.groupby([*keys, paths["sample"]])["y"].sum().unstack().to_numpy()
        table = model.totals(frame, [0.2], samples=50, **options)
        np.testing.assert_allclose(table["mean"], sums.mean(1), atol=1e-4)
        np.testing.assert_allclose(
            table["0.2"], np.quantile(sums, 0.2, 1, method="hazen"), atol=1e-4
        )
    frame.iloc[-20:, 3] = np.nan
    with pytest.raises(DistdiffError, match="'s3' ends 20 steps before others"):
        model.totals(frame)


def test_the_energy_score_agrees_with_scoringrules(model):
    trained = model._model.scored
    windows = build_dataset(
        read_series(factor_model(4000)), trained.config, torch.device("cpu")
    ).test
    predictor = trained.under(samples=400)
    batch = windows.gather(windows.at_shared_origins(1)[0])
    paths = (
        draw_paths(predictor, batch, copula_of(predictor, batch, windows))
        .transpose(0, 1)
        .flatten(1)
    )
    expected = scoringrules.es_ensemble(batch.target.flatten().numpy(), paths.numpy()) / 72**0.5
    assert joint_scores(predictor, windows, Ranks.alone(trained.device), 1)[0][
        "energy"
    ] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("factor", [0.6, 1.7])
def test_tracking_restores_the_coverage_of_intervals_that_are_off(fitted, factor):
    frame, model = wide_frame(2400), copy.copy(fitted)
    off = fitted._model.corrections + (factor - 1) * torch.tensor(NORMAL_SCORES)
    model._model = replace(fitted._model, corrections=off)
    held = []
    for track in (False, True):
        table = model.backtest(frame, track=track).forecasts
        late = table[table["ds"] > frame.index[1400]]
        held.append(late["y"].between(late["0.05"], late["0.95"]).mean())
    assert abs(held[0] - 0.9) > 0.06 > 0.025 > abs(held[1] - 0.9)
    fixed, tracked = (model.predict(frame, track=track) for track in (False, True))
    ratio = ((tracked["0.95"] - tracked["0.05"]) / (fixed["0.95"] - fixed["0.05"])).mean()
    assert (ratio - 1) * (factor - 1) < -0.1


@pytest.mark.slow
def test_an_update_learns_new_rows_and_series_and_leaves_the_old_model(frame):
    alone = {f"model.{key}": False for key in ("shrinkage", "linear_blend", "seasonal_profile")}
    fitted = fit(frame, **alone, **{"data.context": 4, "training.steps_per_epoch": 100})
    newer = wide_frame(900, list("abcd"))
    newer["a"] = 20 - newer["a"]  # the wave turns over, which four steps of context hardly show
    newer.iloc[:400, :3] = frame
    before, model = fitted.predict(newer), copy.copy(fitted).update(newer)
    assert_frame_equal(fitted.predict(newer), before)
    truth = 10 - 3 * np.sin(np.arange(900, 912) * np.pi / 12)
    old, new = (
        np.abs(of(table, "a")["mean"] - truth).mean() for table in (before, model.predict(newer))
    )
    assert new < 0.8 * old
    assert model._model.names == tuple("abcd")
    assert not model._model.corrections.equal(fitted._model.corrections)
    assert model.backtest(wide_frame(960)).forecasts["ds"].min() == wide_frame(901).index[-1]
