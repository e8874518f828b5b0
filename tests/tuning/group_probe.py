"""A trial of two ranks on a Ray that declares two GPUs, which are counted once as by CUDA."""

import json
import os
import sys
from pathlib import Path

from support import ROOT, TINY

from distdiff.config.loading import read_settings
from distdiff.runtime.cluster import connected, local_environment
from distdiff.runtime.resources import Resources
from distdiff.signals import StopRequest
from distdiff.tuning.definition import define
from distdiff.tuning.ledger import Ledger
from distdiff.tuning.recorder import Recorder
from distdiff.tuning.request import Request
from distdiff.tuning.rounds import SearchRounds


def main():
    import ray

    from distdiff.tuning.execution import trainable, tune

    class Steps(trainable.TrialSteps):
        def setup(self, config, **shared):
            from counting_rank import Rank

            trainable._RayWorker = Rank
            super().setup(config, **shared)

    tune.TrialSteps = Steps
    ray.init(address="local", num_cpus=2, num_gpus=2, include_dashboard=False, log_to_driver=False)
    request = Request(read_settings(TINY), trials=1, reruns=0)
    definition, panels = define(request, request.checked_space(None))
    ledger, Ledger.value = Ledger(Path("search"), definition, []), lambda *_: 1.0
    with connected(None):
        recorder = Recorder(SearchRounds(ledger), 2, lambda *_: None)
        tune.run_trials(recorder, panels, Resources(workers=2, gpus=1), StopRequest())
    Path("outcome.json").write_text(json.dumps([[t.status, t.reason] for t in ledger.trials]))
    ray.shutdown()


if __name__ == "__main__":
    with local_environment():
        os.environ["PYTHONPATH"] = os.pathsep.join([*sys.path, str(ROOT / "tests" / "runtime")])
        main()
