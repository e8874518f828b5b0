"""The shipped prior, and fits that start from it."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from support import events, fit, of, sets, wide_frame

from distdiff import DistdiffWarning, Forecaster, read_series
from distdiff.config import build_config, differences
from distdiff.config.catalogue import SHIPPED_PRIOR
from distdiff.config.files import shipped
from distdiff.config.loading import read_settings
from distdiff.model.alignment import with_sizes
from distdiff.model.resolve import with_network
from distdiff.model.stored import load_prior
from distdiff.sources.demo import synthetic_panel

QUICK = {"training.max_steps": 12, "training.batch_size": 32, "runtime.threads": 1}


def noisy(level, index, deviation=2):
    return pd.DataFrame(
        {"y": level + np.random.default_rng(0).normal(0, deviation, len(index))}, index
    )


def error(table, truth):
    return np.abs(table["mean"].to_numpy() - np.asarray(truth)).mean()


@pytest.mark.parametrize(
    ("frequency", "period"), [("MS", 12), ("QS", 4), ("D", 7), ("h", 24), (None, 10)]
)
def test_the_prior_continues_a_season_on_a_trend_at_any_frequency(prior, frequency, period):
    steps = np.arange(8 * period + 12)
    level = 100 + 0.2 * steps + 15 * np.random.default_rng(1).normal(size=period)[steps % period]
    index = (
        pd.date_range("2001", periods=8 * period, freq=frequency)
        if frequency
        else range(8 * period)
    )
    with warnings.catch_warnings(action="ignore"):
        table = prior.predict(noisy(level[:-12], index, 1))
    assert error(table, level[-12:]) < max(1.5, 0.1 * period)  # seasonal naive: twice that
    assert (table["0.95"] - table["0.05"]).between(2, 14).all()


def test_one_burst_in_weeks_of_silence_gives_a_finite_forecast(prior):
    bursts = np.zeros((6400, 40))
    bursts[np.arange(40) * 150 + 300, np.arange(40)] = 1
    bursts += np.roll(bursts, 1, 0)
    table = prior.predict(pd.DataFrame(bursts, pd.date_range("2024", periods=6400, freq="5min")))
    assert table["0.95"].between(0, 1).all()


def test_a_dozen_points_are_enough(prior):
    table = prior.predict(
        noisy(50 + 5 * np.arange(12), pd.date_range("2001", periods=12, freq="YS")), horizon=3
    )
    assert error(table, [110, 115, 120]) < 5


def test_the_priors_forecast_follows_the_units_and_ignores_its_company(prior):
    frame = wide_frame(300, frequency="D")
    frame.iloc[:250, 1] = np.nan
    alone, numbers = of(prior.predict(frame[["b"]]), "b"), ["mean", "0.05", "0.95"]
    assert_frame_equal(of(prior.predict(frame), "b"), alone, rtol=1e-4)
    assert_frame_equal(
        of(prior.predict(1e6 * frame), "b")[numbers], 1e6 * alone[numbers], rtol=1e-4
    )


def test_the_prior_is_near_the_known_law_of_an_autoregression():
    panel, leads = synthetic_panel(1500, 8, phi=0.8, cycle=0), np.arange(1, 7)
    result = Forecaster.pretrained(6).backtest(panel, stride=7)
    ours = result.scores.set_index("model").loc["distdiff"]
    assert ours["mse"] < 1.2 * np.mean(1 - 0.8 ** (2 * leads))
    assert 0.85 < ours["coverage_90"] < 0.95


@pytest.mark.slow
def test_a_prior_of_ones_own_resumes_forecasts_and_starts_a_fit(cli, frame):
    small = sets(
        model={"width": 8, "feedforward": 16},
        training={"batch_size": 8, "steps_per_epoch": 6, "validation_rows": 20},
    )
    cli("pretrain", "--max-steps", 12, *small, "--out", "own")
    weights = Path("own/model.safetensors").read_bytes()
    max(Path("own/checkpoints").iterdir()).unlink()
    assert "resuming at step 6" in cli("pretrain", "--resume", "--out", "own").err
    assert Path("own/model.safetensors").read_bytes() == weights
    assert len(events("own/tensorboard").Scalars("drift/t_delta")) == 2
    frame.to_csv("in.csv")
    cli("forecast", "own", "--data", "in.csv", "--horizon", 5, "--out", "out.csv")
    expected = Forecaster.pretrained(5, prior="own").predict(frame)["mean"]
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], expected, rtol=1e-6)
    Forecaster(5, settings=QUICK | {"model.prior": "own"}).fit(frame).save("tuned")
    shutil.rmtree("own")
    assert Forecaster.load("tuned")._model.config.model.feedforward == 16


def test_the_shipped_prior_is_what_its_config_makes():
    recipe = build_config(read_settings(shipped("configs/pretrain.yaml")))
    prior = load_prior(SHIPPED_PRIOR, torch.device("cpu"))
    assert (
        differences(
            prior.config,
            recipe,
            (
                "runtime.",
                "data.seasons",
                "data.own_cycles",
                "model.members",
                "model.prior",
                "model.quantiles",
                "reading.",
                "training.seed",
            ),
        )
        == []
    )
    assert recipe.model.prior == SHIPPED_PRIOR
    assert recipe.training.seed > prior.config.training.seed  # or it would see its stream again
    assert prior.ensemble.first.steps == recipe.training.epochs * recipe.training.steps_per_epoch
    assert shipped(f"priors/{SHIPPED_PRIOR}/model.safetensors").stat().st_size < 10e6


@pytest.mark.parametrize(
    ("settings", "length", "network", "companion"),
    [
        ({"data.horizon": 24}, 2000, "prior-3", "none"),
        ({"data.horizon": 336, "reading.holidays": "DE"}, 2000, "prior-3", "none"),
        ({"data.horizon": 24}, 20_000, "patch", SHIPPED_PRIOR),
        ({"data.horizon": 24, "data.context": 48}, 20_000, "prior-3", "none"),
        ({"data.horizon": 24, "model.network": "prior"}, 20_000, "prior", "none"),
        ({"data.horizon": 24, "model.prior": "none"}, 20_000, "patch", "none"),
        ({"data.horizon": 24, "model.width": 32}, 2000, "patch", "none"),
        ({"data.horizon": 24, "preset": "paper"}, 2000, "patch", "none"),
    ],
)
def test_a_fit_tunes_the_prior_and_with_data_enough_trains_from_scratch_too(
    settings, length, network, companion
):
    model = with_network(build_config(settings), 4 * length).model
    members = () if companion == "none" else ({"model.prior": companion},)
    assert (model.network, model.members) == (network, members)


def test_series_too_short_to_train_on_get_the_prior_and_keep_it_when_saved(prior, tmp_path):
    frame = wide_frame(20, frequency="MS")
    with pytest.warns(DistdiffWarning, match="prior is used as it is"):
        Forecaster(12).fit(frame).save(tmp_path)
    assert_frame_equal(Forecaster.load(tmp_path).predict(frame), prior.predict(frame))


def test_the_mean_of_slow_sales_is_not_their_median(prior):
    rates = np.linspace(0.05, 0.5, 40)
    sales = pd.DataFrame(
        np.random.default_rng(0).poisson(rates, (400, 40)), pd.date_range("2022", periods=400)
    )
    table = prior.predict(sales)
    assert table["mean"].sum() == pytest.approx(12 * rates.sum(), rel=0.2)
    assert (table["0.5"] == 0).mean() > 0.5
    assert table["0.05"].min() == 0


def test_a_peak_of_four_decembers_comes_in_the_fifth(prior):
    days = pd.date_range("2019-01-01", "2023-11-30")
    table = prior.predict(noisy(100 + 100 * (days.month == 12), days, 4))
    assert error(table, 200) < 15


@pytest.mark.parametrize(
    ("frequency", "context"), [("D", 384), ("h", 192), ("30min", 336), ("MS", 192)]
)
def test_a_network_of_its_own_sees_a_whole_long_season(frequency, context):
    panel = read_series(wide_frame(2500, ["a"], frequency))
    assert (
        with_sizes(build_config({"model.network": "patch"}), panel, panel.lengths).context
        == context
    )


@pytest.mark.slow
def test_the_delivered_model_knows_the_newest_rows_and_the_backtest_does_not():
    frame = wide_frame(1000, ["a"]) / 10
    pattern = 3 * np.random.default_rng(0).normal(size=24)
    frame.iloc[800:, 0] += pattern[frame.index.hour[800:]]
    settings = {
        "data.context": 6,
        "training.steps_per_epoch": 120,
        "model.shrinkage": False,
        "model.linear_blend": False,
    }
    delivered, held_out = (fit(frame, **settings, **{"training.refit": on}) for on in (True, False))
    truth = 1 + pattern[np.arange(1000, 1012) % 24]
    assert error(delivered.predict(frame), truth) < 0.8 * error(held_out.predict(frame), truth)
    assert_frame_equal(delivered.backtest(frame).forecasts, held_out.backtest(frame).forecasts)


def test_the_command_gives_the_prior_for_such_series_too(cli, prior):
    (frame := wide_frame(20, frequency="MS")).to_csv("in.csv")
    shown = cli("train", "--data", "in.csv", "--horizon", 12, "--out", "run").err
    assert "prior is used as it is" in shown
    assert "drift.png" not in shown
    cli("forecast", "run", "--out", "out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], prior.predict(frame)["mean"])


def test_a_backtest_of_counted_rows_has_the_seasonal_naive_of_their_cycle(prior):
    values = 30.0 * (np.arange(400) % 10 < 3) + np.random.default_rng(0).normal(size=400)
    with warnings.catch_warnings(action="ignore"):
        mae = prior.backtest(values).scores.set_index("model")["mae"]
    assert mae["seasonal naive"] < 0.1 < mae["repeat last"]
