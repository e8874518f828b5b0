import json
import os
import sys
import threading

import pytest
import torch
from support import ROOT, TINY, accelerate, finish, wide_frame

from distdiff import DistdiffWarning, Forecaster
from distdiff.runtime.hardware import best_device

NO_GPU = pytest.mark.skipif(torch.cuda.is_available(), reason="torch can use a GPU here")


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in ("ACCELERATE_USE_CPU", "CUDA_VISIBLE_DEVICES"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("environment", "words"),
    [
        ({"WORLD_SIZE": 2, "ACCELERATE_USE_DEEPSPEED": "true"}, "DeepSpeed"),
        ({"WORLD_SIZE": 2, "ACCELERATE_USE_FSDP": "true"}, "FSDP"),
        ({"SLURM_STEP_NUM_TASKS": 8}, "8 copies"),
        ({"OMPI_COMM_WORLD_SIZE": 4}, "4 copies"),
    ],
)
def test_a_launch_that_would_train_apart_is_refused_with_one_that_works(
    cli, monkeypatch, environment, words
):
    for name, value in environment.items():
        monkeypatch.setenv(name, str(value))
    message = cli("train", "--config", TINY, status=2).err
    assert words in message
    assert "accelerate launch --multi_gpu" in message
    assert not os.listdir()  # noqa: PTH208


def test_a_rank_that_sees_only_its_own_gpu_is_refused(cli, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setenv("WORLD_SIZE", "8")
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr("distdiff.cli.complain", lambda message, **_: print(message))
    assert "--gpus-per-task" in cli("train", status=2).out


@NO_GPU
def test_gpus_that_torch_cannot_use_warn_one_process_and_stop_several(cli, monkeypatch, recwarn):
    monkeypatch.setattr("distdiff.runtime.hardware.nvidia_devices", lambda: 4)
    with pytest.warns(DistdiffWarning, match="4 NVIDIA GPUs, but torch"):
        Forecaster.pretrained(3)
    monkeypatch.setenv("WORLD_SIZE", "4")
    assert "ACCELERATE_USE_CPU=1" in cli("train", status=2).err
    monkeypatch.setenv("ACCELERATE_USE_CPU", "1")
    recwarn.clear()
    assert (best_device().type, list(recwarn)) == ("cpu", [])


def test_a_forecast_on_several_threads_leaves_none_of_ours_behind(prior):
    before = set(threading.enumerate())
    torch.set_num_threads(2)
    try:
        prior.predict(wide_frame())
    finally:
        torch.set_num_threads(1)
    assert set(threading.enumerate()) == before


def test_the_command_limits_the_spinning_of_threads_unless_the_user_has_chosen(tmp_path):
    code = "import atexit, os, distdiff.cli as c\n"
    code += "atexit.register(lambda: print(os.getenv('GOMP_SPINCOUNT')))\n"
    command = [sys.executable, "-c", code + "c.main(['--version'])"]
    assert finish(command, tmp_path).split()[-1].isdigit()
    assert finish(command, tmp_path, OMP_WAIT_POLICY="ACTIVE").split()[-1] == "None"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the scheduling policy is Linux's")
def test_gloos_threads_wait_their_turn_and_the_programs_own_is_left_as_it_was(tmp_path):
    finish([*accelerate(), ROOT / "tests" / "runtime" / "threads_probe.py"], tmp_path)
    for rank in range(2):
        (_, own), *others = json.loads((tmp_path / f"{rank}.json").read_text())
        assert own == os.SCHED_OTHER
        assert {policy for name, policy in others if "gloo" in name} == {os.SCHED_BATCH}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the threads' names from /proc")
def test_no_thread_of_gloo_outlives_a_command_that_succeeds_or_is_refused(tmp_path):
    """One that is left may ask for the interpreter's lock too late, which aborts its process."""
    commands = [
        (["train", "--config", TINY, "--out", "run"], "0"),
        (["drift", "run", "--samples", 4, "--windows", 2], "0"),
        (["train", "--config", TINY, "--out", "run"], "2"),
    ]
    for command, status in commands:
        finish([*accelerate(), ROOT / "tests" / "runtime" / "exit_probe.py", *command], tmp_path)
        for rank in range(2):
            notes = [(tmp_path / f"{name}.{rank}").read_text() for name in ("status", "threads")]
            assert notes == [status, ""], command
