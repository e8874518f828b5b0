"""What each format version stored must open in every later release. Never regenerate a fixture.

Each folder of `fixtures` holds a finished run, with its first checkpoint, and a search.
The run of `v1` is older than release 7a302fa, so `v1/resumed` holds how that release ended it.
"""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from safetensors.torch import load_file
from support import ROOT

from distdiff import Forecaster
from distdiff.forecasting.stored import load_model
from distdiff.migrations import FORMAT_VERSION
from distdiff.tuning.definition import define, resumed
from distdiff.tuning.ledger import Ledger
from distdiff.tuning.request import Request

CPU = torch.device("cpu")


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), autouse=True)
def stored(request, tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / f"v{request.param}", tmp_path, dirs_exist_ok=True)


def test_a_model_forecasts_as_it_did(tmp_path):
    table = Forecaster.load(tmp_path / "run").predict(tmp_path / "history.csv")
    expected = pd.read_csv(tmp_path / "forecast.csv", parse_dates=["ds"])
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, atol=1e-4)


def test_a_checkpoint_and_its_config_resume_to_the_same_end(cli):
    """A resume that learnt nothing would still be within 0.1% of the validation MSE."""
    end = Path("resumed" if Path("resumed").exists() else "run")
    history = pd.read_csv(end / "history.csv")
    weights = {
        re.sub(r"members\.0\.", "", name): tensor.clone()
        for name, tensor in load_file(end / "model.safetensors").items()
    }
    assert "resuming at step 10" in cli("train", "--out", "run", "--resume").err
    columns = ["train_loss", "validation_mse", "t_delta"]
    pd.testing.assert_frame_equal(
        pd.read_csv("run/history.csv")[columns], history[columns], rtol=2e-5
    )
    # A key's bias has no gradient but rounding errors, which Adam magnifies.
    for name, tensor in load_model(Path("run"), CPU).ensemble.first.denoiser.state_dict().items():
        if not name.endswith("key.bias"):
            torch.testing.assert_close(tensor, weights[name], atol=2e-4, rtol=1e-3, msg=name)


def test_a_search_gives_its_table_and_can_be_resumed(cli):
    expected = Path("search/table.md").read_text()
    assert cli("table", "search").out == expected
    old = Ledger.open(Path("search")).definition
    request = Request().continuing(old)
    resumed(old, define(request, request.checked_space(old))[0], Path("search"))


@pytest.mark.slow
def test_a_study_file_runs(cli):
    cli("study", "study.yaml", "--serial", "--out", "out")
    assert list(pd.read_csv("out/study/table.csv")["Sampler"]) == ["full", "early"]


def test_a_model_of_the_priors_network_with_covariates_forecasts_as_it_did():
    folder = ROOT / "tests" / "fixtures" / "v2"
    table = Forecaster.load(folder / "other").predict(folder / "history.csv")
    expected = pd.read_csv(folder / "other.csv", parse_dates=["ds"])
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, atol=1e-4)
