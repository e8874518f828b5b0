"""Search from an own prior, on the loopback cluster that RAY_ADDRESS names.

The driver has the prior's folder. For the cluster's processes, it does not exist.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from support import DISTDIFF, PATIENCE

from distdiff.runtime.cluster import local_environment

HIDING = """
import sys

def refuse(event, arguments):
    if event == "open" and {folder!r} in str(arguments[0]):
        raise FileNotFoundError(2, "This node cannot see that folder")

sys.addaudithook(refuse)
"""


def sees_the_prior(path):
    try:
        return bool(Path(path).read_bytes())
    except FileNotFoundError:
        return False


def main():
    import ray
    from ray.cluster_utils import Cluster

    (hiding := Path("hiding").absolute()).mkdir()
    (hiding / "sitecustomize.py").write_text(HIDING.format(folder=str(Path("prior").absolute())))
    driver = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    os.environ["PYTHONPATH"] = os.pathsep.join([str(hiding), *sys.path])
    place = {"node_ip_address": "127.0.0.1", "object_store_memory": 2**27}
    cluster = Cluster(True, head_node_args={"num_cpus": 1, "include_dashboard": False, **place})
    try:
        ray.init(address=cluster.address, log_to_driver=False)
        hidden = not ray.get(ray.remote(sees_the_prior).remote(Path("prior/model.json").absolute()))
        Path("space.yaml").write_text("training.learning_rate: {low: 0.0001, high: 0.001}")
        flags = (
            "--data data.csv --horizons 12 --max-steps 4 --set model.prior=prior --space space.yaml"
        )
        flags += " --trials 2 --reruns 0 --no-prune --out search"
        variables = driver | {"RAY_ADDRESS": cluster.address}
        subprocess.run(
            [*DISTDIFF, "tune", *flags.split()], env=variables, timeout=PATIENCE, check=True
        )
        trials = [json.loads(path.read_text()) for path in Path("search/trials").glob("*.json")]
        statuses, joined = [trial["status"] for trial in trials], bool(ray._private.state.actors())
        outcome = {"statuses": statuses, "joined": joined, "hidden": hidden}
        Path("outcome.json").write_text(json.dumps(outcome))
    finally:
        ray.shutdown()
        cluster.shutdown()


if __name__ == "__main__":
    with local_environment():
        main()
