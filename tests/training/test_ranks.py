import json
import sys

import pytest
import torch
from rank_probe import CASES, pretrained_gradient, probe
from support import ROOT, TINY, accelerate, finish, started, wide_frame

from distdiff import Forecaster

TRAIN = [ROOT / "launch" / "train.py", "--config", TINY]

pytestmark = pytest.mark.slow


def test_two_ranks_agree_with_each_other_and_with_one(tmp_path):
    probe_path = ROOT / "tests" / "training" / "rank_probe.py"
    assert "find_unused" not in finish([*accelerate(), probe_path, tmp_path], tmp_path)
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    for remarks in (first.pop("remarks"), second.pop("remarks")):
        assert remarks["graphs"] == [1, 1]
        assert "weights of rank 1 differ" in remarks["apart"]
        assert remarks["unchanged"] == [False, False, True]
        assert remarks["unused"] == [0] * 6
        assert remarks["refusal"] == "only here"
        assert remarks["slow"][0] == "done"
        assert remarks["slow"][1] >= 4
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert first["precision"] == second["precision"] == [True]
    torch.testing.assert_close(first["stream"], pretrained_gradient(), rtol=1e-2, atol=1e-4)
    for name, case in CASES.items():
        pair, lone = first[name], probe(*case)
        assert (pair["size"], lone["size"], pair["t_delta"]) == (2, 1, lone["t_delta"])
        torch.testing.assert_close(pair["gradients"], lone["gradients"], rtol=1e-3, atol=1e-6)
        for key in ("breakpoints", "curves", "validation", "scores"):
            torch.testing.assert_close(pair[key], lone[key], rtol=1e-4, atol=1e-4)


def test_two_machines_with_separate_folders_train_one_model(cli, tmp_path):
    """Only the first machine has the file, so the other cannot have parsed it."""
    folders = [tmp_path / "first", tmp_path / "second"]
    for folder in folders:
        folder.mkdir()
    (frame := wide_frame()).to_csv(folders[0] / "data.csv")
    launcher = accelerate("many_machines", "--num_processes", 2, "--machine_rank")
    flags = ["--data", "data.csv", "--set", "model.dropout=0", "--out", "run"]
    with (
        started([*launcher, 0, *TRAIN, *flags], folders[0]) as first,
        started(
            [*launcher, 1, "-m", "distdiff", "train", *TRAIN[1:], *flags], folders[1]
        ) as second,
    ):
        first.wait()
        second.wait()
    assert not (folders[1] / "run").exists()
    cli("train", *TRAIN[1:], *flags, "--data", folders[0] / "data.csv")
    pair, lone = (
        json.loads((at / "run/metrics.json").read_text()) for at in (folders[0], tmp_path)
    )
    assert (pair["world_size"], pair["values"]) == (2, lone["values"])
    assert pair["crps"] == pytest.approx(lone["crps"], rel=1e-3)
    forecasts = [
        Forecaster.load(at / "run").predict(frame)["mean"] for at in (folders[0], tmp_path)
    ]
    assert (forecasts[0] - forecasts[1]).abs().max() < 0.01


def test_a_launch_that_would_give_one_process_is_refused(tmp_path):
    launcher = [sys.executable, "-m", "accelerate.commands.launch", "--cpu", "--num_processes", 2]
    assert "started only one" in finish([*launcher, *TRAIN], tmp_path, status=1)
    assert not (tmp_path / "runs").exists()
