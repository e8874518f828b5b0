"""What a GPU would meet, on a stand-in for CUDA."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
import torch
from support import finish

from distdiff.config.schema import Preset

HERE = Path(__file__).parent

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    if torch.version.cuda or sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the stand-in needs Linux, g++ and a build of torch without CUDA")
    root, path = Path(torch.__file__).parent, tmp_path_factory.mktemp("stand_in") / "stand_in.so"
    flags = ["-std=c++20", "-shared", "-fPIC", f"-I{root}/include", f"-L{root}/lib"]
    linked = ["-lc10", "-ltorch_cpu", f"-Wl,-rpath,{root}/lib"]
    command = ["g++", *flags, HERE / "stand_in.cpp", "-o", path, *linked]
    if (built := subprocess.run(command, capture_output=True, text=True, check=False)).returncode:
        pytest.skip(
            f"the stand-in does not build with torch {torch.__version__}: {built.stderr[-300:]}"
        )
    return path


@pytest.fixture
def probe(library, tmp_path):
    def run(*scenario):
        command = [sys.executable, HERE / "gpu_probe.py", library, *scenario]
        finish(command, tmp_path, ACCELERATE_USE_CPU="0")
        return json.loads((tmp_path / "outcome.json").read_text())

    return run


@pytest.mark.parametrize("precision", ["bfloat16", "float16", "tf32"])
def test_fits_run_on_it_and_a_step_neither_waits_nor_changes(probe, precision):
    outcome = probe("in_precision", precision)
    assert len(outcome["control"]) == 2  # a copy to the device, and a read from it
    for family, step in outcome["steps"].items():
        assert (step["waits"], step["differences"]) == ([], []), family
        assert step["operations"] > 100
    assert outcome["stream"]["waits"] == []
    assert max(outcome["errors"]) < 1.5  # the noise alone gives 0.8, and a flat forecast 2.1
    assert outcome["devices"] == ["cpu"] * 3
    assert outcome["pretrain"] == 0


def test_replayed_steps_give_the_eager_weights_for_every_preset_and_the_prior(probe):
    outcome = probe("replays")
    assert {*get_args(Preset), "prior"} < outcome.keys()
    # All that the host still launches is the step's number and t_δ.
    expected = {"graphs": True, "launched": 2, "apart": 0}
    assert outcome == dict.fromkeys(outcome, expected)


def test_a_step_that_a_graph_cannot_repeat_trains_as_it_would_without_one(probe):
    outcome = probe("fallbacks")
    reasons = {
        "waits": "waits for the device",
        "refuses": "capture failed",
        "differs": "differs from the eager",
        "counts": "changes its own attributes",
        "draws": "random numbers on the CPU",
        "draws its own": "random numbers on the CPU",
    }
    for name, reason in reasons.items():
        assert reason in outcome[name]["graphs"]
        assert outcome[name]["apart"] == 0, name
    assert "Two eager steps" in outcome["drifts"]["graphs"]
    assert reasons["differs"] in outcome["recorded"]


def test_blocks_stay_in_half_precision_and_a_timing_chooses_the_attention(probe):
    outcome = probe("half_precision")
    training, sampling = outcome["shares"]
    assert (training < 0.8, sampling < 0.7) == (True, True), outcome
    assert outcome["kernels"] == ["fused", "packed", "fused"]


def test_every_method_fits_on_it_and_forecasts_what_the_cpu_does(probe):
    apart = probe("methods")
    assert max(apart.values()) < 0.05, apart


def test_every_command_runs_on_it_and_the_paper_preset_ends_with_one_whole_pilot(probe):
    outcome = probe("commands")
    assert {line: status for line, status in outcome["statuses"].items() if status} == {}
    samples, t_deltas = zip(*outcome["pilots"], strict=True)
    assert samples == (8, 8, 12)  # and no other when the run is resumed
    assert outcome["logged"] == [[*pair] for pair in zip((3, 6, 7), t_deltas, strict=True)]
    assert (outcome["metrics"]["t_delta"], outcome["metrics"]["graphs"]) == (t_deltas[-1], True)


def test_a_search_bounds_every_pilot_and_weighs_on_the_device(probe):
    outcome = probe("search")
    origins = "default", "paper", "final"
    assert outcome["trials"] == [[origin, "completed", ""] for origin in origins]
    assert (outcome["samples"], outcome["weighed on"]) == ([8], ["cuda"])
    assert outcome["delivered"]


def test_the_doctor_passes_it(probe):
    assert probe("doctor") == 0
