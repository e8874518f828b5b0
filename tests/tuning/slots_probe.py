"""A search on a Ray that declares four GPUs, with trials that only sleep. One GPU is broken."""

import json
import os
import sys
import time
from pathlib import Path

from support import TINY, wait_for

from distdiff.config.loading import read_settings
from distdiff.runtime.cluster import connected, local_environment
from distdiff.runtime.resources import Resources
from distdiff.runtime.signals import StopRequest
from distdiff.tuning.definition import define
from distdiff.tuning.execution.worker import Worker
from distdiff.tuning.ledger import Ledger
from distdiff.tuning.outcome import Outcome
from distdiff.tuning.recorder import Recorder
from distdiff.tuning.request import Request
from distdiff.tuning.stages import Stages

SLOTS, TRIALS = 4, 12


class Sleeper(Worker):
    """In place of training."""

    def epoch(self, task, panel, **options):
        import ray

        (gpu,), folder = ray.get_gpu_ids(), Path(os.environ["PROBE_FOLDER"])
        (folder / f"gpu-{gpu}-process-{os.getpid()}").touch()
        if str(gpu) == "3":
            return Outcome.of_error(RuntimeError("CUDA error: uncorrectable ECC error"))
        time.sleep(4)
        return Outcome("completed")


def main():
    import ray

    from distdiff.tuning.execution import trainable, tune

    class Steps(trainable.TrialSteps):
        def setup(self, config, **shared):
            """No worker finishes starting until all slots have begun to."""
            folder = Path(os.environ["PROBE_FOLDER"])
            (folder / f"starting-{ray.get_gpu_ids()[0]}").touch()
            wait_for(lambda: len(list(folder.glob("starting-*"))) == SLOTS, seconds=120)
            super().setup(config, **shared)
            self.worker = type("Placed", (trainable._RayWorker, Sleeper), {})(shared["resources"])

    def request_resources(bundles):
        requests.append(len(bundles))
        ray.autoscaler.sdk.request_resources(bundles=bundles)

    tune.TrialSteps, tune.request_resources, requests = Steps, request_resources, []
    ray.init(
        address="local",
        num_cpus=SLOTS,
        num_gpus=SLOTS,
        include_dashboard=False,
        log_to_driver=False,
    )
    request = Request(read_settings(TINY), trials=TRIALS, method="random")
    definition, panels = define(request, request.checked_space(None))
    ledger = Ledger(Path("search"), definition, [])
    Ledger.value = lambda *_: 1.0  # a trial that only sleeps has no score
    with connected(None):
        unusable = Resources().on_cluster()
        recorder = Recorder(Stages(ledger), 1, lambda *_: None)
        tune.run_trials(recorder, panels, Resources(gpus=1), StopRequest())
    outcome = {"statuses": [trial.status for trial in ledger.trials], "alive": ray.is_initialized()}
    Path("outcome.json").write_text(
        json.dumps(
            outcome | {"gpus": unusable.gpus, "slots": unusable.slots(), "requests": requests}
        )
    )
    ray.shutdown()


if __name__ == "__main__":
    with local_environment():
        os.environ.update(PYTHONPATH=os.pathsep.join(sys.path), PROBE_FOLDER=str(Path.cwd()))
        main()
