"""The five rivals and the flow forecaster: their mathematics, and all that any method gets."""

import ast
import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch
import yaml
from methods_probe import config_of, without_what_each_rank_does_alone
from pandas.testing import assert_frame_equal
from shrunk import METHODS, shrunk
from support import DISTDIFF, ROOT, accelerate, finish, wide_frame

import distdiff
from distdiff import DistdiffError, Forecaster, parts, read_series
from distdiff.config import build_config
from distdiff.data.panel import Panel
from distdiff.diffusion.grid import FULL, Grid
from distdiff.methods.building import build_method
from distdiff.methods.cost import flops_of, made_up_batch
from distdiff.methods.nsdiff import own_variance
from distdiff.model.resolve import with_network
from distdiff.runtime.ranks import Ranks
from distdiff.sources.demo import synthetic_panel
from distdiff.training.folder import RunFolder, train_run
from distdiff.training.optimiser import learning_rates
from distdiff.training.trainer import Trainer
from distdiff.tuning.request import Request

RIVALS = ["csdi", "tmdm", "d3u", "nsdiff", "cndiff"]
PRESETS = ["flow", *RIVALS]


def built(settings, series=3):
    config = with_network(build_config(settings), 4 * 50)
    return build_method(config, series, 24).eval()


@pytest.mark.parametrize("name", RIVALS)
def test_a_rival_imports_only_public_names_and_shared_layers(name):
    tree = ast.parse((ROOT / "distdiff" / "methods" / f"{name}.py").read_text())
    imports = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
    own = [node for node in imports if node.module.startswith("distdiff.")]
    names = {one.name for node in own if ".networks." not in node.module for one in node.names}
    assert {"Method"} < names <= {*distdiff.__all__, *parts.__all__}


@pytest.mark.parametrize(
    ("preset", "left"),
    [("csdi", 3e-5), ("tmdm", 4e-5), ("d3u", 0.006), ("nsdiff", 0.904), ("cndiff", 0.028)],
)
def test_a_presets_schedule_leaves_the_authors_signal_and_it_has_its_own_space(preset, left):
    levels = Grid.of(build_config({"preset": preset}).diffusion).levels
    assert levels[-1].alpha ** 2 == pytest.approx(left, rel=0.15 if left < 0.01 else 0.01)
    space = Request({"preset": preset}).checked_space(None)
    assert space.entries == yaml.safe_load((ROOT / "search_spaces" / f"{preset}.yaml").read_text())


def test_the_rivals_learning_rates_fall_in_steps_or_not_at_all():
    csdi, tmdm = (learning_rates(build_config({"preset": p}).training, 20) for p in RIVALS[:2])
    assert csdi.tolist() == pytest.approx([1e-3] * 15 + [1e-4] * 3 + [1e-5] * 2)
    assert tmdm.tolist() == pytest.approx([1e-4] * 20)


@pytest.mark.parametrize(("t", "following"), [(20, 19), (2, 1), (15, 6)])
@pytest.mark.parametrize("method", ["csdi", "tmdm", "nsdiff", "cndiff"])
@torch.no_grad()
def test_a_reverse_step_is_the_posterior_of_the_forward_process(method, t, following):
    """Given y_0, the pair must have the forward process's means, variances and covariance."""
    torch.manual_seed(0)
    network = built(shrunk(method, diffusion={"beta_end": 0.3}))
    process, batch = network.process, made_up_batch(network)
    for weight in process.parameters():
        weight.add_(0.3 * torch.randn_like(weight))
    condition, draws = network.conditioned(batch.history), torch.randn(2, 3, 40_000, 6)
    clean = parts.clean_future(batch.target, condition)
    now, then = (process.level(torch.full((3,), step)) for step in (t, following))
    noisy = process.noise(clean, draws[0], now, condition)
    output = (None, own_variance(clean, condition)) if method == "nsdiff" else None
    levels = (Grid.of(network.config.diffusion).levels[step] for step in (t, following))
    step = parts.Transition(
        noisy,
        output,
        clean.expand_as(noisy),
        *levels,
        None,
        lambda: draws[1],
        None,
        network.config.diffusion,
    )
    mean = process.noise(clean, 0 * clean, then, condition)
    deviation = process.noise(clean, 0 * clean + 1, then, condition) - mean
    found = (process.step(step, condition) - mean) / deviation
    assert found.mean(1).abs().max() < 0.025
    assert (found.std(1) - 1).abs().max() < 0.02
    # Forward, y_t is √(ᾱ_t / ᾱ_s) y_s plus what does not depend on y_s's noise.
    spread = process.noise(clean, 0 * clean + 1, now, condition) - process.noise(
        clean, 0 * clean, now, condition
    )
    correlation = (now.alpha / then.alpha * deviation / spread)[:, 0]
    torch.testing.assert_close((found * draws[0]).mean(1), correlation, atol=0.03, rtol=0)
    if method == "nsdiff" and t == following + 1:
        variance = process.posterior_variance(now.t, output[1], condition)[:, 0]
        torch.testing.assert_close(
            variance, deviation[:, 0] ** 2 * (1 - correlation**2), rtol=0.01, atol=0
        )


def learnt(method, values, steps, more=None):
    """[windows, series, samples, leads] samples and their truth, and the windows' origins."""
    training = {"epochs": 3, "steps_per_epoch": steps // 3, "batch_windows": 32, "decay": "cosine"}
    training |= {"objective": "mse", "validation_rows": 400}
    settings = shrunk(method, training=training) | (more or {})
    config = build_config(settings)
    trainer = Trainer(config, read_series(pd.DataFrame(values)), Ranks(config.runtime))
    while not trainer.finished:
        trainer.run_epoch()
    windows = trainer.dataset.test
    batch = windows.gather(windows.across(40, values.shape[1]).flatten())
    paths = trainer.member.paths(batch, 50, stop=FULL).unflatten(0, (40, -1)).numpy()
    std = trainer.dataset.scaler.std[:, None, None]
    truth = batch.target.unflatten(0, (40, -1)).numpy()[:, :, None]
    return paths * std, truth * std, batch.origin[:: values.shape[1]].numpy()


def correlation(first, second):
    """Over the samples of [windows, samples, ...] values."""
    first, second = (x - x.mean(1, keepdims=True) for x in (first, second))
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


def white(columns, length=3000):
    return np.random.default_rng(0).normal(size=(length, columns))


@pytest.mark.parametrize(("method", "steps"), [("csdi", 450), ("tmdm", 900), ("flow-mixing", 300)])
@pytest.mark.slow
def test_it_learns_the_dependence_between_series(method, steps):
    values = white(2) @ [[1, 0.9], [0, 0.19**0.5]]
    paths, _, _ = learnt(method, values, steps)
    assert correlation(paths[:, 0], paths[:, 1]) == pytest.approx(0.9, abs=0.12)
    assert paths.std(2).mean() == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize(("method", "steps"), [("d3u", 600), ("flow", 300), ("cndiff", 600)])
@pytest.mark.slow
def test_it_learns_the_law_of_an_autoregression(method, steps):
    phi, leads = 0.8, np.arange(1, 7)
    values = scipy.signal.lfilter([1], [1, -phi], white(2), axis=0)
    paths, truth, origins = learnt(method, values, steps)
    # These methods take each window's level off, so the best that they can do is a regression so.
    spans = np.lib.stride_tricks.sliding_window_view(values, 18, axis=0)
    spans = spans - spans[..., 11:12]
    weights = np.linalg.lstsq(*np.split(spans.reshape(-1, 18), [12], axis=1))[0]
    least = np.square(spans[origins - 12, :, :12] @ weights - spans[origins - 12, :, 12:]).mean()
    assert np.square(paths.mean(2, keepdims=True) - truth).mean() < 1.08 * least
    deviations = np.sqrt((1 - phi ** (2 * leads)) / (1 - phi**2))
    spread = paths.std(2).mean((0, 1)) / deviations
    if method == "cndiff":  # its losses are least where the transform forgets the future
        assert spread.max() < 0.3
        return
    neighbours = correlation(paths[:, 0, :, -1], paths[:, 0, :, -2])
    assert neighbours == pytest.approx(phi * deviations[-2] / deviations[-1], abs=0.15)
    np.testing.assert_allclose(spread, 1, rtol=0.2)


@pytest.mark.slow
def test_nsdiff_learns_a_variance_that_changes():
    deviation = np.where(np.arange(3000) // 150 % 2, 2.0, 0.5)
    more = {"data.context": 48, "model.options.window": 24}
    paths, _, origins = learnt("nsdiff", white(2) * deviation[:, None], 300, more=more)
    settled = (origins % 150 > 48) & (origins % 150 < 144)
    for level in (0.5, 2.0):
        found = paths[settled & (deviation[origins] == level)].std(2).mean()
        assert found == pytest.approx(level, rel=0.3)


@pytest.mark.slow
def test_flow_learns_from_a_leading_series_only_if_it_mixes_them():
    leader = white(1, 3006)[:, 0]
    errors = {}
    for method in ("flow", "flow-mixing"):
        paths, truth, _ = learnt(method, np.stack([leader[6:], leader[:-6]], 1), 300)
        errors[method] = np.square(paths.mean(2, keepdims=True) - truth)[:, 1].mean()
    assert errors["flow-mixing"] < 0.5 < 0.8 < errors["flow"]


def test_mixing_costs_flow_the_same_per_series_however_many_there_are():
    few, many = (flops_of(built(shrunk("flow-mixing"), series)).of(10) for series in (20, 400))
    assert many == pytest.approx(few, rel=0.02)


def test_csdi_trains_a_window_on_a_random_part_of_many_series():
    network = built(shrunk("csdi", model={"options": {"most_series": 2}}), series=5)
    batch = made_up_batch(network, 200)
    level, keys = network.process.level(torch.full((1000,), 10)), torch.arange(200)
    draw = parts.Draw(level, torch.randn(1000, 1, 6), None, keys)
    (loss,) = network.losses(batch, network.condition(batch.history), draw, network.stage).values()
    trained = (loss > 0).view(200, 5)
    assert (trained.sum(1) == 2).all() and (trained.sum(0) > 50).all()
    assert loss.mean().item() == pytest.approx(1 + network.head.bias.item() ** 2, abs=0.1)


def test_a_method_with_its_own_process_refuses_another_sampler():
    with pytest.raises(DistdiffError, match=r"its own process.*diffusion\.method=dpm"):
        built(shrunk("nsdiff", diffusion={"method": "dpm"}))


def test_an_older_plugin_keeps_a_name_that_is_now_built_in():
    @distdiff.register("csdi")
    class Own(distdiff.Denoiser):
        pass

    assert isinstance(built({"model.network": "csdi", "data.context": 8}).network, Own)


@pytest.mark.parametrize("method", METHODS)
def test_it_resumes_exactly(method):
    config = build_config(shrunk(method, model={"dropout": 0.1}))
    whole, again = (Trainer(config, synthetic_panel(200, 3), Ranks(config.runtime)) for _ in "ab")
    whole.run_epoch()
    again.restore(*copy.deepcopy(whole.state()))
    for trainer in (whole, again):
        while not trainer.finished:
            trainer.run_epoch()
    torch.testing.assert_close(again.method.state_dict(), whole.method.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_it_fits_a_users_file_with_gaps_and_a_covariate_and_is_saved(method, tmp_path):
    frame = wide_frame(206).assign(offer=np.arange(206) % 5 == 0)
    frame.iloc[50:70, 0] = frame.iloc[-6:, :3] = np.nan
    frame.to_csv(file := tmp_path / "sales.csv")
    model = Forecaster(known=["offer"], settings=shrunk(method)).fit(file)
    model.save(tmp_path / "model")
    forecast = model.predict(file)
    assert_frame_equal(Forecaster.load(tmp_path / "model").predict(file), forecast)
    assert (forecast["0.05"] < forecast["0.95"]).sum() == 18


@pytest.mark.slow
def test_two_ranks_train_each_as_one_does(tmp_path, monkeypatch):
    monkeypatch.setattr("distdiff.training.folder.draw_figures", lambda _: {})
    without_what_each_rank_does_alone(monkeypatch.setattr)
    wide_frame(200).to_csv(file := tmp_path / "data.csv")
    finish([*accelerate(), Path(__file__).with_name("methods_probe.py"), file, tmp_path], tmp_path)
    for method in METHODS:
        config = config_of(method, file)
        alone = train_run(config, RunFolder(tmp_path / f"{method}-alone", Ranks(config.runtime)))
        pair = json.loads((tmp_path / method / "metrics.json").read_text())
        assert pair["world_size"] == 2
        assert pair["crps"] == pytest.approx(alone["crps"], rel=0.01), method


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.slow
def test_it_is_searched_over_its_own_space(preset, tmp_path):
    wide_frame(200).to_csv(tmp_path / "data.csv")
    settings = shrunk(preset, training={"epochs": 2})
    del settings["training.learning_rate"]
    flags = [f"--set={key}={value}" for key, value in settings.items() if key != "data.horizon"]
    search = ["tune", "--data", "data.csv", "--horizons", 6, "--trials", 2, "--reruns", 0]
    finish([*DISTDIFF, *search, *flags, "--out", "search"], tmp_path)
    trials = pd.read_csv(tmp_path / "search" / "trials.csv")
    assert trials["training.learning_rate"].nunique() == 2
    assert set(trials["status"]) <= {"completed", "pruned"}
    assert len(Forecaster.load(tmp_path / "search/models/data_6").predict(wide_frame(200))) == 18


@pytest.mark.parametrize(("phi", "trust"), [(0.5, 1), (1, 0)])
def test_flow_forecasts_a_random_walk_by_its_last_value(phi, trust):
    values = scipy.signal.lfilter([1], [1, -phi], white(4), axis=0)
    panel = Panel.from_matrix(values, list("abcd"), pd.Timestamp("2020"), "h")
    config = build_config(shrunk("flow", data={"context": 48}))
    assert Trainer(config, panel, Ranks(config.runtime)).method.trust == pytest.approx(
        trust, abs=0.4
    )


def test_d3u_stays_sane_where_the_recent_steps_are_flat():
    network = built(shrunk("d3u", data={"context": 192}), series=1).eval()
    wavy = torch.arange(192.0).sin()[None]
    flat = torch.cat([wavy[:, :96], torch.zeros(1, 96)], 1)
    usual, stuck = (network.point(context)[1].abs().max() for context in (wavy, flat))
    assert stuck < 20 * usual
