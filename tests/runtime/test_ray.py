import json
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from support import ROOT, finish

from distdiff import DistdiffError
from distdiff.config.catalogue import data_folder
from distdiff.runtime.cluster import local_environment
from distdiff.runtime.resources import Resources


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["stuck_worker", "interrupted_start"])
def test_a_local_ray_takes_all_its_processes_with_it_and_no_other(tmp_path, moment):
    output = finish(
        [sys.executable, ROOT / "tests" / "runtime" / "shutdown_probe.py", moment], tmp_path
    )
    processes = json.loads(output.splitlines()[-1])
    assert sorted(processes["left"]) == sorted(processes["own"])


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
