import json
import os
import random
import resource
import signal
import sys
import time

import pandas as pd
import pytest
from support import (
    DISTDIFF,
    FAMILIES,
    PLUGIN,
    accelerate,
    events,
    sets,
    started,
    tiny_flags,
    wait_for,
)

from distdiff.training.checkpoints import load_checkpoint

KILLS = int(os.environ.get("DISTDIFF_TEST_KILLS", "3"))
EVERY_STEP = sets(runtime={"checkpoint_seconds": 0})
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and limits"),
]


def endless(family):
    return [
        "train",
        *tiny_flags(family),
        "--out",
        "run",
        *sets(training={"steps_per_epoch": 10**6}),
    ]


def saved_step(run):
    return max((int(path.stem[5:]) for path in run.glob("checkpoints/step-*")), default=0)


def ranks_of(job):
    return [process for process in job.family() if "RANK" in process.environ()]


@pytest.mark.parametrize("family", FAMILIES)
def test_kills_at_random_moments_change_nothing(cli, tmp_path, family):
    training = {"epochs": KILLS + 1, "steps_per_epoch": 40, "patience": 99}
    command = ["train", *tiny_flags(family), *sets(training=training), "--resume"]
    run, moments = tmp_path / "killed", random.Random(0)
    for kill in range(KILLS):
        # Kills take turns: anywhere, while a checkpoint is written, and as an epoch is logged.
        target = 40 * kill + (39 if kill % 3 == 2 else moments.randint(15, 30))
        with started([*DISTDIFF, *command, *EVERY_STEP, "--out", run], tmp_path) as job:
            job.until(lambda: saved_step(run) >= target)  # noqa: B023
            if kill % 3 == 1:
                wait_for(lambda: any(run.glob("checkpoints/*.partial")), pause=0)
            else:
                time.sleep(moments.uniform(0, 0.6 if kill % 3 else 0.05))
            job.process.kill()
            job.wait(-signal.SIGKILL)
    assert "resuming at step" in cli(*command, "--out", run).err
    cli(*command, "--out", "unbroken")

    def outcome(folder):
        history = pd.read_csv(folder / "history.csv")
        board = events(folder / "tensorboard")
        return (
            (folder / "model.safetensors").read_bytes(),
            json.loads((folder / "metrics.json").read_text()),
            history.drop(columns=history.filter(like="second")).to_csv(),
            load_checkpoint(folder / "checkpoints")[1]["progress"]["best_epoch"],
            [(event.step, event.value) for event in board.Scalars("loss/train")],
            [event.step for event in board.Images("drift/curve")],
        )

    assert outcome(run) == outcome(tmp_path / "unbroken")


def test_ctrl_c_saves_in_mid_epoch_and_a_second_writer_is_refused(cli, tmp_path):
    with started([*DISTDIFF, *endless("prior")], tmp_path) as job:
        job.until(lambda: any(tmp_path.glob("run/tensorboard/*")))
        assert "Another distdiff process" in cli(*endless("prior"), "--resume", status=2).err
        job.process.send_signal(signal.SIGINT)
        job.wait(130)
    assert f"Stopped at step {saved_step(tmp_path / 'run')} and saved" in job.output
    assert "Traceback" not in job.output


@pytest.mark.parametrize(
    ("family", "number"),
    [("patch", signal.SIGTERM), ("prior", signal.SIGINT), ("mlp", signal.SIGTERM)],
)
def test_a_signal_stops_all_ranks_and_one_rank_resumes(cli, tmp_path, family, number):
    command = [
        "train",
        *tiny_flags(family),
        *sets(
            training={"steps_per_epoch": 80, "epochs": 1, "learning_rate": 0.001},
            model={"dropout": 0},
        ),
    ]
    with started([*accelerate(), "-m", "distdiff", *command, "--out", "run"], tmp_path) as job:
        job.until(lambda: any(tmp_path.glob("run/tensorboard/*")))
        os.killpg(job.process.pid, number)
        job.wait(None)
        assert not job.family()
    assert f"Stopped at step {saved_step(tmp_path / 'run')} and saved" in job.output
    cli("train", "--out", "run", "--resume", "--plugin", PLUGIN)
    cli(*command, "--out", "unbroken")
    resumed, unbroken = (pd.read_csv(f"{name}/history.csv") for name in ("run", "unbroken"))
    assert list(resumed["train_loss"]) == pytest.approx(list(unbroken["train_loss"]), rel=1e-4)


@pytest.mark.parametrize(
    ("family", "number"),
    [("prior", signal.SIGKILL), ("mlp", signal.SIGSTOP)],
    ids=["killed", "hung"],
)
def test_a_lost_rank_ends_the_job(tmp_path, family, number):
    flags = [*endless(family), *EVERY_STEP, *sets(runtime={"timeout_seconds": 10})]
    launcher = accelerate()
    with started([*launcher, "-m", "distdiff", *flags], tmp_path) as job:
        job.until(lambda: saved_step(tmp_path / "run") > 2)
        (second,) = [rank for rank in ranks_of(job) if rank.environ()["RANK"] == "1"]
        second.send_signal(number)
        if number == signal.SIGSTOP:
            job.until(lambda: "did not answer within 10 s" in job.output)
            second.resume()  # spares the launcher its 30 s of grace before SIGKILL
        assert job.wait(None) != 0
        assert not job.family()
    assert load_checkpoint(tmp_path / "run" / "checkpoints")


def test_a_full_disk_leaves_the_last_checkpoint_usable(tmp_path):
    """A limit on file size fails a write part-way, as a full disk does."""
    run = tmp_path / "run"
    with started([*DISTDIFF, *endless("patch"), *EVERY_STEP], tmp_path) as job:
        job.until(lambda: saved_step(run) > 2)
        resource.prlimit(job.process.pid, resource.RLIMIT_FSIZE, (10_000, 10_000))
        job.wait(1)
    assert "checkpoints/step-" in job.output
    assert "Traceback" not in job.output
    assert load_checkpoint(run / "checkpoints")[1]["progress"]["step"] == saved_step(run) > 2
    assert not list(run.glob("checkpoints/*.partial"))


def test_a_full_disk_under_tensorboard_gets_one_message(tmp_path):
    """Its figures make the event file the largest that a tiny run writes."""
    with started([*DISTDIFF, "train", *tiny_flags("mlp"), "--out", "run"], tmp_path) as job:
        resource.prlimit(job.process.pid, resource.RLIMIT_FSIZE, (60_000, 60_000))
        job.wait(1)
    assert job.output.count("File too large: run/tensorboard") == 1
    assert "Traceback" not in job.output
