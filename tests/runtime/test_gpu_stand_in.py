"""What a GPU would meet, on a stand-in for CUDA."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import finish

HERE = Path(__file__).parent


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


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["bfloat16", "float16", "tf32"])
def test_everything_runs_on_it_and_a_step_neither_waits_nor_changes(library, precision, tmp_path):
    command = [sys.executable, HERE / "gpu_probe.py", library, precision]
    finish(command, tmp_path, ACCELERATE_USE_CPU="0")
    outcome = json.loads((tmp_path / "outcome.json").read_text())
    assert len(outcome["control"]) == 2  # a copy to the device, and a read from it
    for family, step in outcome["steps"].items():
        assert (step["waits"], step["differences"]) == ([], []), family
        assert step["operations"] > 100
    assert outcome["stream"]["waits"] == []
    assert max(outcome["errors"]) < 1.5  # the noise alone gives 0.8, and a flat forecast 2.1
    assert outcome["devices"] == ["cpu"] * 3
    assert outcome["pretrain"] == 0
