"""What each format version stored must open in every later release. Never regenerate a fixture.

Each folder of `fixtures` holds a finished run, with its first checkpoint, and a search.
The run of `v1` is older than release 7a302fa, so `v1/resumed` holds how that release ended it.
"""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from safetensors.torch import load_file
from support import DISTDIFF, PLUGIN, PLUGINS, ROOT, finish, wide_frame

from distdiff import Forecaster, read_series
from distdiff.config.loading import build_config, read_settings, stored_config
from distdiff.data.splits import split_borders
from distdiff.methods.plugins import load_plugins
from distdiff.methods.weights import weights_of
from distdiff.migrations import FORMAT_VERSION, migrate
from distdiff.model.resolve import with_network
from distdiff.model.stored import load_model
from distdiff.studies.spec import Budget
from distdiff.training.checkpoints import load_checkpoint
from distdiff.tuning.definition import define, resumed
from distdiff.tuning.ledger import Ledger
from distdiff.tuning.request import Request

CPU = torch.device("cpu")


EACH_VERSION = pytest.mark.usefixtures("stored")


def assert_as_it_was(table, path):
    """The tails past the stored levels come from the data in hand, and move the mean a little."""
    expected = pd.read_csv(path, parse_dates=["ds"])
    if "mean" in table:
        moved = (table.pop("mean") - expected.pop("mean")).abs()
        assert (moved <= 0.01 * (expected["0.95"] - expected["0.05"]) + 1e-4).all()
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, atol=1e-4)


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / f"v{request.param}", tmp_path, dirs_exist_ok=True)
    return request.param


@EACH_VERSION
def test_a_model_forecasts_as_it_did(tmp_path):
    table = Forecaster.load(tmp_path / "run").predict(tmp_path / "history.csv")
    assert_as_it_was(table, tmp_path / "forecast.csv")


@EACH_VERSION
def test_a_checkpoint_and_its_config_resume_to_much_the_same_end(cli):
    """The noise of the later steps may differ, but the weights must move as they did."""
    end = Path("resumed" if Path("resumed").exists() else "run")
    start = load_checkpoint(Path("run/checkpoints"))[0]["network"]
    stored = load_file(end / "model.safetensors")
    then = {name.removeprefix("members.0."): tensor.clone() for name, tensor in stored.items()}
    history = pd.read_csv(end / "history.csv")
    assert "resuming at step 10" in cli("train", "--out", "run", "--resume").err
    again = pd.read_csv("run/history.csv")
    pd.testing.assert_frame_equal(again[list(history)][:1], history[:1], rtol=1e-6)
    assert list(again["validation_mse"]) == pytest.approx(history["validation_mse"], rel=0.01)
    now = load_model(Path("run"), CPU).scored.ensemble.first.method.state_dict()
    if any(name.startswith("held_out.") for name in then):
        then = {
            re.sub(r"^held_out\.(members\.0\.)?", "", k): v
            for k, v in then.items()
            if "held_out" in k
        }
    moves = (torch.cat([(one[k] - start[k]).flatten() for k in start]) for one in (now, then))
    assert torch.cosine_similarity(*moves, dim=0) > 0.9


@EACH_VERSION
def test_a_search_gives_its_table_and_can_be_resumed(cli):
    expected = Path("search/table.md").read_text()
    assert cli("table", "search").out == expected
    old = Ledger.open(Path("search")).definition
    request = Request().continuing(old)
    resumed(old, define(request, request.checked_space(old))[0], Path("search"))


@pytest.mark.slow
@EACH_VERSION
def test_a_study_file_runs(cli):
    cli("study", "study.yaml", "--serial", "--out", "out")
    assert list(pd.read_csv("out/study/table.csv")["Sampler"]) == ["full", "early"]


def test_a_model_of_the_priors_network_with_covariates_forecasts_as_it_did():
    folder = ROOT / "tests" / "fixtures" / "v2"
    table = Forecaster.load(folder / "other").predict(folder / "history.csv")
    assert_as_it_was(table, folder / "other.csv")


@pytest.mark.slow
def test_a_search_goes_on_with_further_trials(cli, tmp_path, stored):
    if stored == FORMAT_VERSION:
        pytest.skip("the tests of the search resume today's format")
    before = Ledger.open(Path("search"))
    count = before.definition.trials + 1
    finish([*DISTDIFF, "tune", "--resume", "--out", "search", "--trials", count], tmp_path)
    after = Ledger.open(Path("search"))
    assert after.trials[: len(before.trials)] == before.trials
    assert len(after.searched(after.definition.cells[0])) == count
    assert {trial.status for trial in after.trials} <= {"completed", "pruned"}


def test_a_run_that_was_tuning_the_first_prior_goes_on_with_todays():
    folder = ROOT / "tests" / "fixtures" / "v2"
    stored = json.loads((folder / "other" / "model.json").read_text())["config"]
    stored["model"]["prior"] = "synthetic-1"
    old = {"format": "distdiff-checkpoint", "format_version": 2, "config": stored}
    weights = load_file(folder / "other" / "model.safetensors")
    groups = {"network": weights, "tally": {"sums": torch.zeros(20, 3)}}
    record = migrate("checkpoint", old | {"groups": groups}, folder)
    model = with_network(stored_config(record["config"]), 1000).model
    assert (record["groups"], model.prior, model.network) == ({}, "synthetic-3", "prior-3")


def test_a_config_of_format_1_still_cuts_each_series_by_its_own_length(tmp_path):
    (path := tmp_path / "old.yaml").write_text("format_version: 1\ndata: {path: a.csv, horizon: 5}")
    frame = wide_frame(400, ["a", "b"])
    frame.iloc[:200, 1] = float("nan")
    old, new = build_config(read_settings(path)), build_config({"data.horizon": 5})
    assert split_borders(read_series(frame), old.data).tolist() == [
        [280, 320, 400],
        [140, 160, 200],
    ]
    assert split_borders(read_series(frame), new.data).tolist() == [[280, 320, 400], [80, 120, 200]]


@pytest.mark.parametrize(
    ("version", "name"), [(1, "run"), (2, "run"), (2, "other"), (3, "tuned"), (4, "tuned")]
)
def test_every_stored_weight_reaches_its_network(version, name):
    """A member without weight in the ensemble, or the denoiser of a prior, moves no forecast."""
    folder = ROOT / "tests" / "fixtures" / f"v{version}" / name
    model = load_model(folder, CPU)
    networks = {*model.ensemble.networks, *model.scored.ensemble.networks}
    loaded = [one.numpy().tobytes() for net in networks for one in weights_of(net.method).values()]
    stored = load_file(folder / "model.safetensors")
    simple = re.compile(r"calibration\.|members\.\d\.weight$")
    weights = [one.numpy().tobytes() for key, one in stored.items() if not simple.search(key)]
    assert sorted(loaded) == sorted(weights)


@pytest.mark.filterwarnings("ignore:The full sampler")
@pytest.mark.parametrize("name", ["plugin", "tuned"])
def test_a_plugins_model_and_a_tuned_prior_forecast_and_sample_as_they_did(name):
    load_plugins([str(PLUGIN)])
    folder = ROOT / "tests" / "fixtures" / "v3"
    model, history = Forecaster.load(folder / name), folder / "history.csv"
    tables = {
        name: model.predict(history),
        f"{name}_paths": model.sample(history, 2, sampler="full"),
    }
    for file, table in tables.items():
        assert_as_it_was(table, folder / f"{file}.csv")
    assert [one.evidence for one in model._model.ensemble.networks] == [0, 10][
        : 1 + (name == "tuned")
    ]


def test_a_plugins_checkpoint_resumes_to_the_same_scores(cli):
    shutil.copytree(ROOT / "tests" / "fixtures" / "v3" / "plugin", "run")
    history = pd.read_csv("run/history.csv")
    assert "resuming at step 10" in cli("train", "--out", "run", "--resume", "--plugin", PLUGIN).err
    again = pd.read_csv("run/history.csv")
    assert list(again["validation_mse"]) == pytest.approx(history["validation_mse"], rel=0.001)


@pytest.mark.parametrize("name", ["stages", "mixing"])
def test_a_model_that_forecasts_from_its_samples_does_so_as_it_did(name):
    load_plugins(map(str, PLUGINS.values()))
    folder = ROOT / "tests" / "fixtures" / "v4"
    table = Forecaster.load(folder / name).predict(folder / "history.csv")
    assert_as_it_was(table, folder / f"{name}.csv")


def test_a_checkpoint_between_two_stages_resumes(cli):
    shutil.copytree(ROOT / "tests" / "fixtures" / "v4" / "stages", "run")
    shown = cli("train", "--out", "run", "--resume", "--plugin", PLUGINS["residual"]).err
    assert "resuming at step 10" in shown
    assert list(pd.read_csv("run/history.csv")["stage"]) == [0, 1]


def test_a_stored_budget_opens():
    budget = Budget.read(str(ROOT / "tests" / "fixtures" / "v4" / "budget.yaml"))
    assert budget.of("csdi") == {"evaluation.windows": 40, "model.width": 32}


@pytest.mark.parametrize("name", ["csdi", "tmdm", "d3u", "nsdiff", "cndiff", "flow", "tuned"])
def test_each_rival_and_a_tuned_prior_with_covariates_forecast_as_they_did(name):
    folder = ROOT / "tests" / "fixtures" / "v4"
    data = folder / ("shop.csv" if name == "tuned" else "history.csv")
    assert_as_it_was(Forecaster.load(folder / name).predict(data), folder / f"{name}.csv")


def test_a_study_is_migrated_wherever_it_has_settings_and_whatever_it_calls_its_parts():
    old, new = {"model": {"prior": "synthetic-2", "joint": False}}, {"model.prior": "synthetic-3"}

    def study(settings, priors, **axes):
        labels = dict.fromkeys(("base", "config", "settings", "history"), settings)
        return {
            "settings": settings,
            "baseline_settings": settings,
            "train": [{"history": labels, "model.prior": priors, **axes}],
            "score": {"base": labels},
            "files": {"config": {"path": "a.csv", "settings": settings}},
            "methods": {"base": {"settings": settings}},
            "tables": {"history": {"rows": ["base"], "values": ["mse"]}},
        }

    stored = study(old, ["none", "synthetic-1"], **{"model.bounds": [True, False]})
    assert migrate("study", stored, Path()) == study(new, ["none", "synthetic-3"])
    budget = migrate("budget", {"settings": old, "models": {"csdi": old}}, Path())
    assert budget == {"settings": new, "models": {"csdi": new}}


@pytest.mark.parametrize(
    ("command", "text", "cause"),
    [
        ("study", "{title: a, tables: {}, train: {diffusion.p: [0.5]}}", "train: Input should be"),
        ("train --config", "model: {members: 3}", "model.members"),
    ],
)
def test_a_mistake_in_a_file_written_by_hand_is_named(cli, command, text, cause):
    Path("mine.yaml").write_text(text)
    assert cause in " ".join(cli(*command.split(), "mine.yaml", status=2).err.split())
