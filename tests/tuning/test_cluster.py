import json
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from support import PLUGIN, ROOT, TINY, finish, free_port, sets, tiny_config, wide_frame

from distdiff import DistdiffWarning, Forecaster
from distdiff.runtime.resources import Resources
from distdiff.tuning.execution.slots import Slots
from distdiff.tuning.execution.worker import Worker, rank_environment, within_share
from distdiff.tuning.ledger import Trial
from distdiff.tuning.outcome import Outcome
from distdiff.tuning.recorder import Recorder


@pytest.mark.slow
def test_two_rank_trials_span_two_nodes_are_pruned_and_survive_a_lost_node(tmp_path):
    """Each node has one CPU, so no trial starts unless the one before has freed its workers."""
    (driver := tmp_path / "driver").mkdir()
    wide_frame().to_csv(driver / "data.csv")
    (driver / "space.yaml").write_text(
        "model.network: {sweep: [patch, prior-3, mlp]}\n"
        "model.options.hidden: {by: model.network, cases: {mlp: [4, 8]}}\n"
        "training.learning_rate: {low: 1.0e-6, high: 0.01, log: true}"
    )
    (driver / "layers.py").write_text("def width(hidden):\n    return hidden\n")
    own = PLUGIN.read_text().replace(
        "self.head = nn.Linear(", "self.head = nn.Linear(0 * width(1) + "
    )
    (driver / "plugin.py").write_text(f"from layers import width\n{own}")
    output = finish([sys.executable, ROOT / "tests" / "tuning" / "cluster_probe.py"], tmp_path)
    outcome = json.loads((tmp_path / "outcome.json").read_text())
    assert outcome["status"] == 0, output
    before, after = outcome["before"], outcome["after"]
    assert 3 <= len(before) < len(after) == 8
    assert all(after[name] == trial for name, trial in before.items())
    completed = [trial for trial in after.values() if trial["status"] == "completed"]
    assert {t["settings"].get("model.network", "patch") for t in completed} == {
        "patch",
        "prior-3",
        "mlp",
    }
    assert (driver / "search" / "models" / "data_12" / "model.json").exists()
    assert any(trial["losses"] for trial in after.values())
    assert any(t["status"] == "pruned" and len(t["history"]) < 4 for t in after.values())


@pytest.mark.slow
def test_a_cluster_in_ray_address_runs_an_own_prior_that_it_cannot_see(cli, tmp_path):
    sizes = {"width": 8, "feedforward": 8, "encoder_layers": 1}
    training = {"batch_size": 4, "validation_rows": 8}
    cli("pretrain", "--max-steps", 2, *sets(model=sizes, training=training), "--out", "prior")
    wide_frame().to_csv(tmp_path / "data.csv")
    finish([sys.executable, ROOT / "tests" / "tuning" / "own_prior_probe.py"], tmp_path)
    outcome = json.loads((tmp_path / "outcome.json").read_text())
    assert outcome == {"statuses": ["completed"] * 2, "joined": True, "hidden": True}
    assert Forecaster.load("search/models/data_12")._model.config.model.feedforward == 8


@pytest.mark.slow
def test_device_side_asserts_cost_no_other_trial(tmp_path):
    """Two of the trials raise the assert, and after it every call in their process would fail."""
    finish([sys.executable, ROOT / "tests" / "tuning" / "slots_probe.py", "assert"], tmp_path)
    outcome = json.loads((tmp_path / "outcome.json").read_text())
    assert sorted(outcome["statuses"]) == ["completed"] * 10 + ["failed"] * 2
    assert sum("index that is out of range" in reason for reason in outcome["reasons"]) == 2
    assert len(list(tmp_path.glob("assert-*"))) == 2  # neither was tried again
    assert outcome["retired"] == []


def test_two_trials_that_break_every_gpu_they_meet_retire_at_most_one(tmp_path):
    trials = [Trial(number=n, cell="", origin="sampled", settings={}) for n in range(2)]
    recorder = Recorder(SimpleNamespace(ledger=SimpleNamespace(save=id)), 1, id, b"")
    recorder.record = lambda trial, outcome: setattr(trial, "status", outcome.status)
    slots, error = Slots(recorder, Resources()), RuntimeError("CUDA error: illegal memory access")
    with pytest.warns(DistdiffWarning, match="keeps failing"):
        while waiting := [trial for trial in trials if not trial.ended]:
            slot = f"GPU {len(slots.retired)}"
            slots.failed(waiting[0], replace(Outcome.of_error(error), slot=slot))
            assert len(slots.retired) <= 1


def test_an_error_that_follows_an_assert_is_put_down_to_it(monkeypatch):
    def synchronize():
        raise RuntimeError("CUDA error: device-side assert triggered")

    error = RuntimeError("CUDA error: CUBLAS_STATUS_EXECUTION_FAILED")
    assert Outcome.of_error(error).device_fault
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "synchronize", synchronize)
    assert (Outcome.of_error(error).device_fault, Outcome.of_error(error).poisoned) == (False, True)


def test_a_worker_whose_gpu_torch_cannot_use_trains_nothing_on_its_cpu(monkeypatch):
    monkeypatch.setattr("distdiff.tuning.execution.worker.prepare_process", lambda *_, **__: None)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    outcome = Worker(Resources(gpus=1)).epoch(None, None, first=True)
    assert outcome.device_fault
    assert "GPU" in outcome.reason


def test_an_address_where_nothing_listens_is_refused(cli):
    address = f"127.0.0.1:{free_port()}"
    assert (
        "No Ray cluster answers"
        in cli("tune", "--config", TINY, "--address", address, status=2).err
    )


@pytest.mark.slow
def test_all_slots_start_together_and_a_broken_one_costs_no_trial(tmp_path):
    finish([sys.executable, ROOT / "tests" / "tuning" / "slots_probe.py"], tmp_path)
    outcome = json.loads((tmp_path / "outcome.json").read_text())
    # A trial that met the broken slot twice, before it was retired, has been replaced.
    assert sorted(outcome["statuses"]) in (["completed"] * 12 + ["failed"] * n for n in (0, 1))
    assert len(list(tmp_path.glob("gpu-[!3]-*"))) == 3  # no good worker was discarded
    assert 1 <= len(list(tmp_path.glob("gpu-3-*"))) <= 3
    # An autoscaler is asked for twice the slots, less as the trials run out, and none at the end.
    assert (outcome["requests"][0], outcome["requests"][-1]) == (8, 0)
    assert 5 in outcome["requests"]
    assert len(outcome["retired"]) == 1
    assert outcome["alive"], "the caller's Ray was shut down"
    if not torch.cuda.is_available():
        assert (outcome["gpus"], outcome["slots"]) == (0, 4)


def test_ranks_on_one_node_see_each_others_gpus():
    places = [("a", ["5"]), ("b", ["0"]), ("a", ["2"])]
    seen = [rank_environment(rank, places) for rank in range(3)]
    assert [(e["CUDA_VISIBLE_DEVICES"], e["LOCAL_RANK"], e["LOCAL_WORLD_SIZE"]) for e in seen] == [
        ("5,2", "0", "2"),
        ("0", "0", "1"),
        ("5,2", "1", "2"),
    ]


@pytest.mark.slow
def test_ranks_see_their_neighbours_gpus_before_cuda_counts_them(tmp_path):
    finish([sys.executable, ROOT / "tests" / "tuning" / "group_probe.py"], tmp_path)
    assert json.loads((tmp_path / "outcome.json").read_text()) == [["completed", "2 GPUs"]]


def test_a_fraction_of_a_gpu_gets_that_fraction_of_the_memory():
    assert within_share(tiny_config(), 0.25).runtime.memory_mb == 512
    assert within_share(tiny_config({"runtime.memory_mb": 7}), 0.25).runtime.memory_mb == 7
