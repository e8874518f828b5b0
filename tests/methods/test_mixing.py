"""Windows that hold all series."""

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from support import FAMILIES, PLUGINS, long_form, of, tiny_config, wide_frame
from torch import nn

import distdiff
from distdiff import DistdiffError, DistdiffWarning, Forecaster, read_series
from distdiff.diffusion.grid import FULL
from distdiff.methods.plugins import load_plugins
from distdiff.runtime.ranks import Ranks
from distdiff.training.trainer import Trainer

ALONE = {"model.linear_blend": False, "model.shrinkage": False}


def fit_mixing(data, **settings):
    load_plugins([str(PLUGINS["mixing"])])
    return Forecaster(config=FAMILIES["mixing"], settings=settings).fit(data)


@pytest.fixture(scope="module")
def model(frame):
    return fit_mixing(frame, **ALONE)


class Linear(distdiff.JointDenoiser):
    def __init__(self, context, horizon, series):
        super().__init__()
        self.past = nn.Linear(series * context, series * horizon)
        self.future = nn.Linear(series, series)

    def forward(self, noisy, t, context):
        return self.past(context.flatten(1)).view(noisy.shape) + self.future(noisy.mT).mT


def hourly(**series):
    return pd.DataFrame(series).set_axis(pd.date_range("2023", periods=3000, freq="h"))


@pytest.mark.slow
def test_it_forecasts_a_series_that_repeats_another_where_one_series_alone_cannot():
    noise = np.random.default_rng(0).normal(size=3012)
    data, errors = hourly(leader=noise[12:], follower=noise[:-12]), {}
    for name, plugin in PLUGINS.items():
        load_plugins([str(plugin)])
        sizes = {"model.options.hidden": 64} if name != "mixing" else {"model.width": 64}
        settings = ALONE | sizes | {"training.steps_per_epoch": 250, "training.batch_size": 64}
        fitted = Forecaster(config=FAMILIES[name], settings=settings).fit(data)
        errors[name] = fitted.backtest(data).by_series.set_index(["model", "unique_id"])["mse"]
    follower = {name: mse["distdiff", "follower"] for name, mse in errors.items()}
    assert follower["mixing"] < 0.3 < 0.9 < min(follower["mlp"], follower["residual"])
    assert errors["mixing"]["distdiff", "leader"] > 0.9


@pytest.mark.slow
def test_its_own_paths_tie_the_series_together_also_past_its_horizon():
    distdiff.register("own")(Linear)
    common, own = np.random.default_rng(0).normal(size=(2, 3000))
    data = hourly(a=common, b=-common, c=own)
    settings = {"model.network": "own", "training.steps_per_epoch": 200, "diffusion.p": None}
    fitted = Forecaster(config=FAMILIES["mlp"], settings=ALONE | settings).fit(data)
    given = pd.DataFrame({"a": 1.0}, data.index[-1:].shift(1))
    assert of(fitted.predict(data, given=given), "b")["mean"][0] == pytest.approx(-1, abs=0.3)
    paths = fitted.sample(data, 200, horizon=24).pivot(index=["ds", "sample"], columns="unique_id")
    for part in np.split(paths.to_numpy(), 2):
        _, opposed, apart = np.corrcoef(part.T)[0]
        assert opposed < -0.6
        assert abs(apart) < 0.2


def test_every_call_sees_each_series_once_in_order_at_one_origin_and_one_timestep():
    """Each series' context is the times, so its raw value says which row it is."""
    calls = []

    @distdiff.register("own")
    class Watching(distdiff.Method):
        mixes_series = True

        def condition(self, history):
            calls.append(history)
            return super().condition(history)

        def denoise(self, noisy, level, condition):
            t = level.t.view(-1, 3)
            assert (t == t[:, :1]).all()
            return 0 * noisy

    load_plugins([str(PLUGINS["mlp"])])
    frame, settings = wide_frame(500), {"model.network": "own", "runtime.memory_mb": 1}
    fitted = Forecaster(config=FAMILIES["mlp"], settings=settings).fit(frame[:400])
    fitted.backtest(frame, update_every=50, track=True, joint=True)
    fitted.update(frame).predict(frame, horizon=30, track=True)
    fitted.totals(frame, samples=4)
    real = [history for history in calls if history.clock.any()]
    assert len(real) > 100
    for history in real:
        clock, identity = history.clock.view(-1, 3), history.identity.view(-1, 3)
        assert (clock == clock[:, :1]).all()
        assert ((identity == torch.arange(1, 4)) | (identity == 0)).all()


def test_a_windows_samples_do_not_depend_on_its_batch():
    config = tiny_config({}, "mixing")
    trainer = Trainer(config, read_series(wide_frame()), Ranks(config.runtime))
    windows, member = trainer.dataset.test, trainer.member
    together = member.paths(windows.gather(indices := torch.arange(4)), 3, stop=FULL)
    alone = [member.paths(windows.gather(index[None]), 3, stop=FULL) for index in indices]
    assert together.shape == (4 * 3, 3, 12)
    torch.testing.assert_close(together, torch.cat(alone), atol=1e-5, rtol=0)


def test_series_in_another_order_get_the_same_forecast(model, frame):
    assert_frame_equal(model.predict(frame[["c", "a", "b"]]), model.predict(frame))


@pytest.mark.parametrize("call", ["predict", "sample", "backtest", "update"])
@pytest.mark.parametrize(
    ("names", "words"),
    [("ab", "lacks 'c'"), ("abcd", "also has 'd'"), ("abd", "'c' and also has 'd'")],
)
def test_a_missing_or_new_series_is_refused_by_name(model, call, names, words):
    with pytest.raises(DistdiffError, match=words):
        getattr(model, call)(wide_frame(500, list(names)))


def test_a_series_that_ends_early_is_forecast_with_the_others_and_named(model, frame):
    table = long_form(frame).iloc[:-2]
    with pytest.warns(DistdiffWarning, match="'c' lack"):
        forecast = model.predict(table)
    assert of(forecast, "c")["ds"].equals(of(forecast, "a")["ds"])


def test_series_that_start_late_are_aligned_by_their_times(frame):
    gapped = frame.copy()
    gapped.iloc[:60, 0] = np.nan
    config = tiny_config({}, "mixing")
    panel = read_series(long_form(gapped).dropna())
    dataset = Trainer(config, panel, Ranks(config.runtime)).dataset
    assert panel.lengths.tolist() == [340, 400, 400]
    np.testing.assert_array_equal(dataset.panel.values, gapped.to_numpy().T.ravel())


@pytest.mark.parametrize(
    ("steps", "words"),
    [(300, "'c .*split on the same dates"), (400, "'c' and most others")],
)
def test_series_that_do_not_share_their_times_are_refused_by_name(frame, steps, words):
    table = long_form(frame)[:-300]
    table.loc[table["unique_id"] == "c", "ds"] += pd.Timedelta(hours=steps)
    with pytest.raises(DistdiffError, match=words):
        fit_mixing(table)


def test_a_network_that_mixes_windows_is_caught():
    class Wrong(Linear):
        def forward(self, noisy, t, context):
            return super().forward(noisy, t, context - context.mean(0))

    distdiff.register("own")(Wrong)
    with pytest.raises(DistdiffError, match="lets one window of a batch depend on the others"):
        Forecaster(config=FAMILIES["mlp"], settings={"model.network": "own"}).fit(wide_frame())


@pytest.mark.slow
def test_it_joins_the_prior_in_one_model_with_covariates(frame, tmp_path):
    members = [{"model.prior": "synthetic-3", "training.max_steps": 6}]
    fitted = fit_mixing(frame, **{"model.members": members, "reading.holidays": "DE"})
    kinds = {one.method.config.model.network for one in fitted._model.ensemble.networks}
    assert kinds == {"mixing", "prior-3"}
    fitted.save(tmp_path)
    assert_frame_equal(Forecaster.load(tmp_path).sample(frame, 2), fitted.sample(frame, 2))
