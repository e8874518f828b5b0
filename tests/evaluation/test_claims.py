"""`drift`, `compare` and `evaluate --save`, as a researcher runs them."""

import json
import shutil
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scoringrules
from support import PLUGINS, ROOT, accelerate, finish, tiny_config, wide_frame

from distdiff.runtime.ranks import Ranks
from distdiff.training.folder import RunFolder, train_run

FULL = ["--sampler", "full", "--samples", 20, "--stride", 7]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    frame = wide_frame(600)
    frame.iloc[:, 2] -= 35  # the normalised scores take absolute values
    frame.to_csv(folder / "data.csv")
    (frame + 1).to_csv(folder / "other.csv")
    variants = {
        "good": ({"training.steps_per_epoch": 40}, "patch"),
        "poor": ({"training.max_steps": 1, "preset": "paper", "training.batch_size": 16}, "patch"),
        "mixing": ({}, "mixing"),
        "other": ({"data.path": folder / "other.csv", "training.max_steps": 1}, "patch"),
        "shorter": ({"data.test_fraction": 0.1, "training.max_steps": 1}, "patch"),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("distdiff.training.folder.draw_figures", lambda _: {})
        for name, (settings, family) in variants.items():
            config = tiny_config({"data.path": folder / "data.csv"} | settings, family)
            train_run(config, RunFolder(folder / name, Ranks(config.runtime)), score=False)
    return folder


def test_drift_writes_its_curves_and_ends_with_a_verdict(cli, runs):
    shutil.copytree(runs / "good", "run")
    grid = ["--set", "diffusion.sampling_steps=10", "--set", "diffusion.method=dpm"]
    flags = ["drift", "run", "--samples", 6, "--windows", 9, *grid]
    found, curves = (
        json.loads(cli(*flags, "--json").out),
        pd.read_csv("run/drift.csv").set_index("t"),
    )
    assert (found["samples"], found["windows"], list(curves.index)) == (
        6,
        9,
        [*range(1000, 0, -100)],
    )
    noise = (curves["candidate_mse"] - curves["mse"]) / 5
    np.testing.assert_allclose(curves["corrected_mse"], curves["mse"] - noise, atol=1e-6)
    change = curves.loc[100] - curves.loc[found["t_delta"]]
    assert [found["gain"], found["drift"]] == pytest.approx([*change[["mse", "corrected_mse"]]])
    assert pd.read_csv("run/drift_scores.csv").shape == (10, 10)
    assert Path("run/drift.png").read_bytes().startswith(b"\x89PNG")
    assert cli(*flags).out.splitlines()[-1].startswith(f"Verdict: {found['verdict']}.")
    assert "at least 2 samples" in cli("drift", "run", "--samples", 1, status=2).err


def test_drift_runs_on_a_prior_and_on_a_model_that_was_fitted_in_memory(cli, runs, fitted):
    small = ["--samples", 4, "--windows", 3, "--out", "drift.svg", "--json"]
    data, prior = ["--data", runs / "data.csv"], ROOT / "priors" / "synthetic-3"
    assert "--data and --horizon" in cli("drift", prior, *small, status=2).err
    fitted.save("model")
    for run in ([prior, "--horizon", 6], ["model"]):
        found = json.loads(cli("drift", *run, *data, *small).out)
        assert (found["windows"], found["series"]) == (3, 3)
        assert 0 < found["mse_early"] < 1


@pytest.mark.parametrize("name", ["good", "mixing"])
def test_the_saved_samples_are_those_that_were_scored(cli, runs, name):
    flags = [runs / name, "--plugin", PLUGINS["mixing"], *FULL, "--json"]
    scores = json.loads(cli("evaluate", *flags, "--save", "raw.npz", "--trajectory").out)
    raw, table = np.load("raw.npz"), pd.read_csv(runs / "data.csv", index_col=0, parse_dates=True)
    samples, truth, series = raw["samples"], raw["truth"], raw["series"]
    assert raw["trajectory"].shape == (3 * scores["windows"], len(raw["steps"]), 20, 12)
    assert np.square(samples.mean(1) - truth).mean() == pytest.approx(scores["mse"], rel=1e-4)
    # They are the network's own: no other member of the ensemble has moved them.
    np.testing.assert_allclose(raw["trajectory"][:, -1], samples, atol=1e-5)
    found = [
        table.at[t, name] for t, name in zip(raw["origins"], raw["names"][series], strict=True)
    ]
    np.testing.assert_allclose(
        truth[:, 0] * raw["std"][series] + raw["mean"][series], found, atol=1e-4
    )

    stop = [
        "--sampler",
        "early",
        "--set",
        "evaluation.stop=150",
        "--set",
        "diffusion.signal_floor=0",
    ]
    stopped = raw["trajectory"][:, list(raw["steps"]).index(150)].mean(1)
    expected = pytest.approx(np.square(stopped - truth).mean(), rel=1e-4)
    assert json.loads(cli("evaluate", *flags, *stop).out)["mse"] == expected


@pytest.mark.slow
def test_saving_holds_only_a_piece_in_memory(cli, runs):
    flags = ["evaluate", runs / "good", "--sampler", "full", "--save", "raw.npz", "--trajectory"]
    cli(*flags, "--stride", 200)  # imports are not counted
    tracemalloc.start()
    cli(*flags, "--stride", 2, "--samples", 1000, "--set", "runtime.memory_mb=16")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path("raw.npz").stat().st_size / 4


def test_paired_noise_is_opposite(cli, runs):
    """A preconditioned network is nearly linear in the little signal of a high step."""
    flags = ["evaluate", runs / "good", *FULL, "--sampler", "early", "--save", "raw.npz"]
    for paired, expected in ((True, -1), (False, 0)):
        cli(*flags, "--set", f"evaluation.paired={paired}", "--set", "evaluation.stop=400")
        samples = np.load("raw.npz")["samples"]
        halves = (samples - samples.mean(1, keepdims=True)).swapaxes(0, 1).reshape(2, -1)
        assert np.corrcoef(halves)[0, 1] == pytest.approx(expected, abs=0.1)


def test_the_scores_of_paths_agree_with_gluonts_and_scoringrules(cli, runs):
    with warnings.catch_warnings(action="ignore"):
        from gluonts.evaluation import MultivariateEvaluator
        from gluonts.model.forecast import SampleForecast

    flags = ["evaluate", runs / "good", "--samples", 31, "--stride", 17, "--joint", "--json"]
    scores, raw = json.loads(cli(*flags, "--save", "raw.npz").out)["paths"], np.load("raw.npz")
    samples = raw["samples"].reshape(3, -1, 31, 12).transpose(1, 2, 3, 0)  # series last
    truth = raw["truth"].reshape(3, -1, 12).transpose(1, 2, 0)
    periods = pd.period_range("2020-01-01", periods=12, freq="h")
    evaluator = MultivariateEvaluator(
        np.arange(1, 20) / 20, target_agg_funcs={"sum": np.sum}, num_workers=0
    )
    with warnings.catch_warnings(action="ignore"):
        theirs, _ = evaluator(
            [pd.DataFrame(one * raw["std"] + raw["mean"], periods) for one in truth],
            [SampleForecast(one * raw["std"] + raw["mean"], periods[0]) for one in samples],
        )
    assert scores["normalised_crps"] == pytest.approx(theirs["mean_wQuantileLoss"], rel=1e-5)
    assert scores["crps_sum"] == pytest.approx(theirs["m_sum_mean_wQuantileLoss"], rel=1e-5)
    flat = truth.reshape(-1, 36), samples.reshape(-1, 31, 36)
    variogram = scoringrules.vs_ensemble(*flat, p=0.5, backend="numpy").mean() / 36**2
    assert scores["variogram"] == pytest.approx(variogram, rel=1e-4)


def test_compare_gives_the_differences_of_the_runs_scores(cli, runs):
    names, flags = ["good", "poor", "mixing"], ["--stride", 3, "--plugin", PLUGINS["mixing"]]
    paths = [runs / name for name in names]
    found = json.loads(cli("compare", *paths, *flags, "--json").out)
    own = {str(p): json.loads(cli("evaluate", p, *flags, "--json").out) for p in paths}
    assert len(found["pairs"]) == 9
    for pair in found["pairs"]:
        first, second = (own[pair[side]][pair["metric"]] for side in ("first", "second"))
        assert pair["difference"] == pytest.approx(first - second, abs=1e-5)
        assert pair["low"] < pair["difference"] < pair["high"]
    assert found["pairs"][0]["high"] < 0
    assert "run 1" in cli("compare", *paths[:2], *flags).out


def test_compare_scores_all_runs_in_one_unit_and_on_the_same_outcomes(cli):
    frame = wide_frame(600)
    frame.iloc[150, 0], frame.iloc[500:530, 1] = 12345, np.nan
    frame.to_csv("data.csv")
    for name, own in {"guarded": {}, "plain": {"data.guard": False, "data.context": 48}}.items():
        config = tiny_config({"data.path": "data.csv"} | own)
        train_run(config, RunFolder(Path(name), Ranks(config.runtime)))
    found = json.loads(cli("compare", "plain", "guarded", *FULL, "--json").out)
    squares = {}
    for name in ("guarded", "plain"):
        cli("evaluate", name, *FULL, "--save", f"{name}.npz")
        raw = np.load(f"{name}.npz")
        unit = raw["std"] / np.load("guarded.npz")["std"]
        squares[name] = ((raw["samples"].mean(1) - raw["truth"]) * unit[raw["series"], None]) ** 2
    shared = ~np.isnan(squares["guarded"] + squares["plain"])
    assert shared.sum() < np.isfinite(squares["plain"]).sum()
    for run in found["runs"]:
        assert run["mse"] == pytest.approx(squares[run["run"]][shared].mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("others", "cause"),
    [(["other"], "different data"), (["shorter"], "split their data"), ([], "two runs")],
)
def test_compare_refuses_runs_without_the_same_windows(cli, runs, others, cause):
    assert cause in cli("compare", *(runs / name for name in ("good", *others)), status=2).err


@pytest.mark.slow
def test_three_ranks_find_what_one_does(cli, runs, tmp_path):
    commands = {
        "drift": ["drift", runs / "good", "--samples", 4, "--windows", 2, "--out", "drift.png"],
        "compare": ["compare", runs / "good", runs / "poor", "--stride", 9],
        "evaluate": ["evaluate", runs / "good", *FULL, "--joint", "--save", "raw.npz"],
    }
    commands = {name: [*map(str, flags), "--json"] for name, flags in commands.items()}
    alone = [json.loads(cli(*flags).out) for flags in commands.values()]
    samples = np.load("raw.npz")["samples"]
    Path("raw.npz").unlink()
    shared = []
    for flags in commands.values():
        output = finish(
            [*accelerate("cpu_ranks", "--num_processes", 3), "-m", "distdiff", *flags], tmp_path
        )
        shared.append(json.JSONDecoder().raw_decode(output[output.index("{\n") :])[0])
    assert shared[0] == pytest.approx(alone[0], abs=1e-5)
    assert shared[1]["pairs"] == [pytest.approx(pair, abs=1e-5) for pair in alone[1]["pairs"]]
    assert shared[2]["paths"] == pytest.approx(alone[2]["paths"], rel=1e-4)
    np.testing.assert_allclose(np.load("raw.npz")["samples"], samples, atol=1e-4)
