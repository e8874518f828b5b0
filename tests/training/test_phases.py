"""Every loop of a fit or an update stops and resumes: the further members' and the refit's too."""

import json
import os
import signal
import sys
from pathlib import Path

import pytest
from support import PLUGIN, accelerate, sets, started, tiny_flags, wide_frame

from distdiff.training.checkpoints import load_checkpoint
from distdiff.training.run import CheckpointedRun
from distdiff.training.step import Stepper

pytestmark = pytest.mark.slow
EVERY_STEP = sets(runtime={"checkpoint_seconds": 0})


class KilledError(BaseException):
    """Ends a command without a further checkpoint, as SIGKILL does."""


@pytest.fixture
def work(monkeypatch):
    """Notes each step that is computed. Figures are slow, and tested apart."""
    done, step = [], Stepper.__call__
    monkeypatch.setattr(Stepper, "__call__", lambda *given: done.append(given[1]) or step(*given))
    monkeypatch.setattr("distdiff.training.folder.draw_figures", lambda _: {})
    return done


def through_interruptions(cli, monkeypatch, command, work, *, after, every):
    """Kills and signals take turns, each a few steps after the last."""
    pause, count = CheckpointedRun.pause, 0

    def interrupted(self, *log, **options):
        due = len(work) >= after + count * every
        if due and count % 2:
            os.kill(os.getpid(), signal.SIGTERM)
        pause(self, *log, **options)
        if due:
            raise KilledError

    monkeypatch.setattr(CheckpointedRun, "pause", interrupted)
    while True:
        try:
            shown = cli(*command, "--resume", *EVERY_STEP, status=None)
            if not shown.status:
                return count
            assert (shown.status, "and saved" in shown.err) == (143, True), shown.err
        except KilledError:
            pass
        count += 1


@pytest.mark.parametrize(
    ("family", "every", "companion"),
    [
        ("patch", 4, "none"),
        ("prior", 3, "none"),
        ("mlp", 11, "synthetic-3"),
        ("mixing", 4, "none"),
        ("residual", 3, "none"),
    ],
)
def test_a_run_repeats_no_step_and_ends_the_same(cli, monkeypatch, work, family, every, companion):
    wide_frame(200).to_csv("in.csv")
    command = ["train", *tiny_flags(family), "--data", "in.csv", "--holidays", "DE", "--epochs", 1]
    command += sets(
        model={"members": "[]" if companion == "none" else f"[model.prior: {companion}]"}
    )
    cli(*command, "--out", "unbroken")
    expected = work.copy()
    assert expected.count(0) >= 2 + (companion != "none")  # each loop counts its own steps
    work.clear()
    command += ["--out", "run"]
    assert through_interruptions(cli, monkeypatch, command, work, after=11, every=every) >= 3
    assert work == expected
    for name in ("model.safetensors", "metrics.json"):
        assert Path("run", name).read_bytes() == Path("unbroken", name).read_bytes()


def test_so_does_an_update_but_not_on_other_data(cli, monkeypatch, work):
    for name, length in (("old", 400), ("new", 500), ("other", 510)):
        wide_frame(length).to_csv(f"{name}.csv")
    cli("train", *tiny_flags("patch"), "--data", "old.csv", "--out", "run")
    work.clear()
    cli("update", "run", "--data", "new.csv", "--out", "unbroken")
    expected = work.copy()
    work.clear()
    command = ["update", "run", "--data", "new.csv", "--out", "next"]
    with monkeypatch.context() as patch:
        patch.setattr("distdiff.training.folder.save_model", lambda *_: sys.exit(0))
        assert through_interruptions(cli, patch, command, work, after=1, every=3) >= 3
    assert "Add --resume" in cli(*command, status=2).err
    assert "other data" in cli(*command, "--resume", "--data", "other.csv", status=2).err
    cli(*command, "--resume")
    assert work == expected
    assert (
        Path("next/model.safetensors").read_bytes()
        == Path("unbroken/model.safetensors").read_bytes()
    )
    assert not Path("next/checkpoints").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals")
def test_two_ranks_that_are_killed_in_the_refit_are_continued_by_one(cli, tmp_path, work):
    length = sets(training={"epochs": 1, "steps_per_epoch": 400}, evaluation={"stride": 5})
    command = ["train", *tiny_flags("mlp"), *length, *EVERY_STEP, "--out", "run"]

    def refitted():
        checkpoint = load_checkpoint(tmp_path / "run" / "checkpoints")
        loops = checkpoint[1]["loops"].values() if checkpoint else ()
        return sum(loop["progress"]["step"] for loop in loops)

    with started([*accelerate(), "-m", "distdiff", *command], tmp_path) as job:
        job.until(lambda: any(tmp_path.glob("run/history.csv")))
        job.until(refitted, pause=0.01)
        for process in job.family():
            process.kill()
        job.wait(None)
    done = refitted()
    cli("train", "--out", "run", "--resume", "--plugin", PLUGIN)
    assert len(work) == 180 - done
    assert json.loads(Path("run/metrics.json").read_text())["mse"] < 0.6
