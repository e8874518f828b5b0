import json
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch
from support import ROOT, TINY, finish, free_port, tiny_config, wide_frame

from distdiff import DistdiffError
from distdiff.config.catalogue import data_folder
from distdiff.runtime.cluster import local_environment
from distdiff.runtime.resources import Resources
from distdiff.tuning.execution.worker import rank_environment, within_share


@pytest.mark.slow
def test_two_rank_trials_span_two_nodes_are_pruned_and_survive_a_lost_node(tmp_path):
    """Each node has one CPU, so no trial starts unless the one before has freed its workers."""
    (driver := tmp_path / "driver").mkdir()
    wide_frame().to_csv(driver / "data.csv")
    (driver / "space.yaml").write_text(
        "training.learning_rate: {low: 1.0e-6, high: 0.01, log: true}"
    )
    output = finish([sys.executable, ROOT / "tests" / "cluster_probe.py"], tmp_path)
    outcome = json.loads((tmp_path / "outcome.json").read_text())
    assert outcome["status"] == 0, output
    before, after = outcome["before"], outcome["after"]
    assert 3 <= len(before) < len(after) == 8
    assert all(after[name] == trial for name, trial in before.items())
    assert any(trial["losses"] for trial in after.values())
    assert any(t["status"] == "pruned" and len(t["history"]) < 4 for t in after.values())


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["stuck_worker", "interrupted_start"])
def test_a_local_ray_takes_all_its_processes_with_it_and_no_other(tmp_path, moment):
    output = finish([sys.executable, ROOT / "tests" / "shutdown_probe.py", moment], tmp_path)
    processes = json.loads(output.splitlines()[-1])
    assert sorted(processes["left"]) == sorted(processes["own"])


def test_an_address_where_nothing_listens_is_refused(cli):
    address = f"127.0.0.1:{free_port()}"
    assert (
        "No Ray cluster answers"
        in cli("tune", "--config", TINY, "--address", address, status=2).err
    )


@pytest.mark.parametrize(
    ("resources", "gpus", "slots"),
    [
        (Resources(), 1, 3),
        (Resources(workers=2), 1, 1),
        (Resources(gpus=0.25), 0.25, 10),
        (Resources(cpus=3, gpus=0), 0, 2),
    ],
)
def test_gpus_are_found_assigned_and_shared(resources, gpus, slots):
    nodes = [{"CPU": 8, "GPU": 2}, {"CPU": 2, "GPU": 1}]
    settled = resources.on_cluster(nodes)
    assert (settled.gpus, settled.slots(nodes)) == (gpus, slots)


def test_a_worker_must_fit_on_one_node():
    with pytest.raises(DistdiffError, match="--cpus-per-worker"):
        Resources(cpus=3).on_cluster([{"CPU": 2}, {"CPU": 2}])


@pytest.mark.slow
def test_all_slots_start_together_and_a_broken_one_costs_no_trial(tmp_path):
    finish([sys.executable, ROOT / "tests" / "slots_probe.py"], tmp_path)
    outcome = json.loads((tmp_path / "outcome.json").read_text())
    # A trial that met the broken slot twice, before it was retired, has been replaced.
    assert sorted(outcome["statuses"]) in (["completed"] * 12 + ["failed"] * n for n in (0, 1))
    assert len(list(tmp_path.glob("gpu-[!3]-*"))) == 3  # no good worker was discarded
    assert 1 <= len(list(tmp_path.glob("gpu-3-*"))) <= 3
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


def test_a_fraction_of_a_gpu_gets_that_fraction_of_the_memory():
    assert within_share(tiny_config(), 0.25).runtime.memory_mb == 512
    assert within_share(tiny_config({"runtime.memory_mb": 7}), 0.25).runtime.memory_mb == 7


def test_a_private_ray_keeps_the_data_folder_and_finds_the_loopback(monkeypatch):
    monkeypatch.delenv("DISTDIFF_DATA", raising=False)
    addresses = {
        "en0": [SimpleNamespace(address="192.0.2.1")],
        "lo0": [SimpleNamespace(address="127.0.0.1")],
    }
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: addresses)
    before, home = data_folder(), Path.home()
    with local_environment():
        assert Path.home() != home
        assert (data_folder(), os.environ["GLOO_SOCKET_IFNAME"]) == (before, "lo0")
