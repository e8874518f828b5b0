import json
import sys

import pytest
from support import ROOT, TINY, finish, free_port, wide_frame

from distdiff import DistdiffError
from distdiff.runtime.resources import Resources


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
