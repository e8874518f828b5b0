"""A search on a Ray that declares four GPUs, with trials that only sleep.

One GPU is broken. With the argument `assert` none is, but two trials raise a device-side assert.
"""

import json
import os
import sys
import time
import warnings
from pathlib import Path

from support import TINY, wait_for

from distdiff.config import changed
from distdiff.config.loading import read_settings
from distdiff.runtime.cluster import connected, local_environment
from distdiff.runtime.resources import Resources
from distdiff.signals import StopRequest
from distdiff.tuning.definition import define
from distdiff.tuning.execution.worker import Worker
from distdiff.tuning.ledger import Ledger
from distdiff.tuning.outcome import Outcome
from distdiff.tuning.recorder import Recorder
from distdiff.tuning.request import Request
from distdiff.tuning.rounds import SearchRounds

SLOTS, TRIALS = 4, 12


class Sleeper(Worker):
    """In place of training."""

    asserted = False

    def epoch(self, task, panel, **options):
        import ray

        (gpu,), folder = ray.get_gpu_ids(), Path(os.environ["PROBE_FOLDER"])
        (folder / f"gpu-{gpu}-process-{os.getpid()}").touch()
        if os.environ["PROBE_FAULT"] == "assert":
            if self.asserted or task.config.training.seed in (2, 3):
                self.asserted = True
                (folder / f"assert-{time.monotonic_ns()}").touch()
                return Outcome.of_error(RuntimeError("CUDA error: device-side assert triggered"))
        elif str(gpu) == "3":
            return Outcome.of_error(RuntimeError("CUDA error: uncorrectable ECC error"))
        else:  # else the trials may run out before the broken GPU has had its three processes
            wait_for(lambda: len(list(folder.glob("gpu-3-*"))) >= 3, seconds=180)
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
    asked = ledger.asked
    ledger.asked = lambda trial: changed(asked(trial), {"training.seed": trial.number})
    with connected(None), warnings.catch_warnings(record=True) as said:
        unusable = Resources().on_cluster()
        recorder = Recorder(SearchRounds(ledger), 1, lambda *_: None)
        tune.run_trials(recorder, panels, Resources(gpus=1), StopRequest())
        recorder.close()
    outcome = {"statuses": [trial.status for trial in ledger.trials], "alive": ray.is_initialized()}
    outcome["reasons"] = [trial.reason for trial in ledger.trials]
    outcome["retired"] = [str(one.message) for one in said if "keeps failing" in str(one.message)]
    Path("outcome.json").write_text(
        json.dumps(
            outcome | {"gpus": unusable.gpus, "slots": unusable.slots(), "requests": requests}
        )
    )
    ray.shutdown()


if __name__ == "__main__":
    with local_environment():
        os.environ.update(PYTHONPATH=os.pathsep.join(sys.path), PROBE_FOLDER=str(Path.cwd()))
        os.environ["PROBE_FAULT"] = "".join(sys.argv[1:])
        main()
