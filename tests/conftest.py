import os
import runpy
from types import SimpleNamespace

import pytest
import torch
from hypothesis import Phase, settings
from support import ROOT, TINY, wide_frame

from distdiff import Forecaster
from distdiff.cli import main
from distdiff.methods.registry import KINDS

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    phases=[Phase.generate],
)
settings.load_profile("seeded")
torch.set_num_threads(1)
os.environ.pop("RAY_ADDRESS", None)  # no test may join a real cluster
os.environ["OMP_NUM_THREADS"] = "1"  # tests run side by side

STARTUP = ROOT / "tests" / "startup"
runpy.run_path(str(STARTUP / "sitecustomize.py"))
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(STARTUP), str(ROOT / "tests"), os.getenv("PYTHONPATH")])
)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("no GPU")
    if item.get_closest_marker("real_data") and not os.environ.get("DISTDIFF_DATA"):
        pytest.skip("DISTDIFF_DATA is not set")


@pytest.fixture(autouse=True)
def no_plugins():
    """A part that one test registers is unknown to the next."""
    for table in KINDS.values():
        table.plugged_in.clear()


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as exit_info:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert status in (None, exit_info.value.code), err
        return SimpleNamespace(out=out, err=err, status=exit_info.value.code)

    return run


@pytest.fixture(scope="session")
def frame():
    return wide_frame()


@pytest.fixture(scope="session")
def fitted(frame):
    return Forecaster(config=TINY, settings={"training.steps_per_epoch": 40}).fit(frame)


@pytest.fixture(scope="session")
def prior():
    return Forecaster.pretrained(12)
