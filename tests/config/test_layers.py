"""The user's settings win, and are kept apart from what a recipe or the data decided."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import wide_frame

from distdiff import Forecaster
from distdiff.config import Config, build_config
from distdiff.config.loading import read_settings, settings_of
from distdiff.errors import DistdiffError
from distdiff.model.resolve import _FINE_TUNING, with_network

QUICK = {"training.max_steps": 2, "training.batch_size": 8}


def chosen(**settings):
    return settings_of(with_network(build_config({"data.horizon": 6}, settings), 4 * 99))


@pytest.mark.parametrize("key", _FINE_TUNING)
def test_a_value_that_equals_the_default_beats_the_recipe(key):
    usual = settings_of(Config())[key]
    assert chosen()[key] == _FINE_TUNING[key] != usual
    assert chosen(**{key: usual}) == chosen() | {key: usual}


def test_a_size_that_equals_the_default_is_not_replaced_by_the_priors():
    assert chosen()["model.feedforward"] == 256
    assert chosen(**{"model.feedforward": 128})["model.feedforward"] == 128


def test_a_loaded_model_that_is_fitted_again_keeps_what_was_asked_and_nothing_else(tmp_path):
    hourly = wide_frame(300, ["a"])
    Forecaster(6, settings=QUICK).fit(wide_frame(60, ["a"], "MS")).save(tmp_path)
    again, fresh = Forecaster.load(tmp_path).fit(hourly), Forecaster(6, settings=QUICK).fit(hourly)
    assert settings_of(again._model.config) == settings_of(fresh._model.config)
    assert again._model.config.data.seasons == (24, 168)


@pytest.mark.slow
def test_a_resumed_run_remembers_what_was_asked(cli):
    cli("train", "--horizon", 6, "--max-steps", 2, "--out", "run")
    asked = json.loads(Path("run/model.json").read_text())["config"]["asked"]
    cli("train", "--resume", "--out", "run")
    assert json.loads(Path("run/model.json").read_text())["config"]["asked"] == asked
    assert "data.context" not in asked


def test_without_the_guard_the_prior_may_forecast_below_zero(cli):
    falling = np.random.default_rng(0).normal(np.linspace(9, 0, 60), 3).clip(min=0)
    pd.Series(falling, pd.date_range("2020", periods=60), name="y").to_csv("in.csv")
    for guard in (True, False):
        flags = ["--horizon", 9, "--out", "out.csv", f"--set=data.guard={guard}"]
        cli("forecast", "--data", "in.csv", *flags)
        assert (pd.read_csv("out.csv")["0.05"].min() >= 0) == guard


def test_a_retired_key_is_translated_in_a_file_and_refused_anywhere_else(tmp_path):
    old = {"companion": "synthetic-2", "joint": False}
    (path := tmp_path / "old.yaml").write_text(json.dumps({"model": old, "reading": {"rules": 1}}))
    members = [{"model.prior": "synthetic-3"}]
    assert read_settings(path) == {"model.members": members, "reading.all_numbers": True}
    with pytest.raises(DistdiffError, match=r"Unknown config key 'model\.companion'"):
        build_config({"model": old})
