import json
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest
from support import DISTDIFF, TINY, events, failing_tracker, finish

from distdiff.training.trackers import Trackers

TRAIN = ["train", "--config", TINY, "--out", "run"]
READ_MLFLOW = """
import json, mlflow
client = mlflow.MlflowClient()
(run,) = client.search_runs([client.get_experiment_by_name("distdiff").experiment_id])
steps = client.get_metric_history(run.info.run_id, "drift/corrected_mse_full")
figures = client.list_artifacts(run.info.run_id, "drift/error_by_step")
found = [run.info.run_name, run.info.status, run.data.params, run.data.metrics, len(figures)]
json.dump([*found, {one.step: one.value for one in steps}], open("mlflow.json", "w"))
"""


@pytest.mark.slow
def test_every_tracker_gets_the_config_the_scalars_and_the_figures(tmp_path):
    local = {
        "MLFLOW_TRACKING_URI": (tmp_path / "store").as_uri(),
        "MLFLOW_ALLOW_FILE_STORE": "true",
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "DO_NOT_TRACK": "true",
        "WANDB_MODE": "offline",
        "WANDB_ERROR_REPORTING": "false",
        **{f"WANDB_{kind}DIR": str(tmp_path) for kind in ("", "CACHE_", "CONFIG_", "DATA_")},
    }
    output = finish(
        [*DISTDIFF, *TRAIN, "--set", "logging.trackers=[mlflow, wandb]"], tmp_path, **local
    )
    assert "The tracker" not in output
    history = pd.read_csv(tmp_path / "run" / "history.csv").set_index("step")
    corrected = history["pilot_corrected_mse_full"]

    finish([sys.executable, "-c", READ_MLFLOW], tmp_path, **local)
    name, status, settings, last, figures, steps = json.loads(
        (tmp_path / "mlflow.json").read_text()
    )
    assert (name, status, settings["model.width"], figures) == ("run", "FINISHED", "8", 2)
    assert steps == pytest.approx({str(step): value for step, value in corrected.items()})
    assert last["test/mse"] == json.loads((tmp_path / "run" / "metrics.json").read_text())["mse"]

    (record,) = (path.read_bytes() for path in tmp_path.glob("wandb/offline-run-*/*.wandb"))
    assert all(text in record for text in (b"model.width", b"drift/corrected_mse_full"))
    assert len([*tmp_path.glob("wandb/offline-run-*/files/**/error_by_step*.png")]) == 2

    board = events(tmp_path / "run" / "tensorboard")
    logged = [one.value for one in board.Scalars("drift/corrected_mse_full")]
    assert logged == pytest.approx(list(corrected))
    assert b"width: 8" in board.Tensors("config/text_summary")[0].tensor_proto.string_val[0]


@pytest.mark.parametrize(("name", "cause"), [("wanb", "'wandb'"), ("aim", "not installed")])
def test_a_tracker_that_is_not_there_is_refused_before_the_run(cli, tmp_path, name, cause):
    assert cause in cli(*TRAIN, "--set", f"logging.trackers=[{name}]", status=2).err
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_tracker_that_hangs_holds_up_no_checkpoint_and_is_dropped_when_it_fails(cli, monkeypatch):
    calls, close = failing_tracker(monkeypatch, released := threading.Event()), Trackers.close

    def release(trackers):
        calls.append(Path("run/metrics.json").exists())
        released.set()
        return close(trackers)

    monkeypatch.setattr(Trackers, "close", release)
    said = cli(*TRAIN, "--set", "logging.trackers=[silent]").err
    assert "silent failed, and gets nothing more: it did not answer" in said
    assert calls == ["start", "log", True]
    assert len([*Path("run/checkpoints").iterdir()]) == 2


def test_a_tracker_that_cannot_start_ends_the_run_with_its_name(cli, monkeypatch):
    monkeypatch.setattr("accelerate.Accelerator.init_trackers", lambda *_: 1 / 0)
    said = cli(*TRAIN, "--set", "logging.trackers=[mlflow]", status=2).err
    assert "'mlflow' cannot start: division by zero" in said
