"""Search on a two-node Ray on loopback, and remove a node on the way. Prints what happened."""

import json
import os
import subprocess
import sys
from pathlib import Path

from support import DISTDIFF, PATIENCE, TINY, sets, wait_for

from distdiff.runtime.cluster import local_environment


def ended():
    files = {
        path.name: json.loads(path.read_text())
        for path in Path("driver/search").glob("trials/*.json")
    }
    return {
        name: trial for name, trial in files.items() if trial["status"] in ("completed", "pruned")
    }


def main():
    import ray
    from ray.cluster_utils import Cluster

    place = {"node_ip_address": "127.0.0.1", "object_store_memory": 2**27}
    cluster = Cluster(True, head_node_args={"num_cpus": 1, "include_dashboard": False, **place})
    try:
        doomed = cluster.add_node(num_cpus=1, **place)
        ray.init(address=cluster.address, log_to_driver=False)
        cluster.wait_for_nodes()
        flags = ["--data", "data.csv", "--config", TINY, "--space", "space.yaml", "--out", "search"]
        flags += [
            "--trials",
            "8",
            "--reruns",
            "0",
            "--workers-per-trial",
            "2",
            "--address",
            cluster.address,
        ]
        flags += ["--plugin", "plugin.py", *sets(model={"prior": "none"})]
        flags += sets(training={"epochs": 4, "steps_per_epoch": 20})
        search = subprocess.Popen([*DISTDIFF, "tune", *flags], cwd="driver")
        wait_for(lambda: len(ended()) >= 3 or search.poll() is not None, pause=0.2)
        for name in ("data.csv", "plugin.py", "layers.py"):  # workers get all of it through Ray
            Path("driver", name).unlink()
        before = ended()
        cluster.remove_node(doomed, allow_graceful=False)
        cluster.add_node(num_cpus=1, **place)
        status = search.wait(PATIENCE)
        wait_for(lambda: ray.available_resources().get("CPU") == 2, seconds=60)
        Path("outcome.json").write_text(
            json.dumps({"status": status, "before": before, "after": ended()})
        )
    finally:
        ray.shutdown()
        cluster.shutdown()


if __name__ == "__main__":
    with local_environment():
        os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)
        main()
