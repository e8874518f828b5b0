"""Ray Tune runs the trials; the scheduler says which, and the recorder says when each one stops."""

import tempfile
from collections.abc import Mapping
from typing import Any

import ray
from ray import tune
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from distdiff.data.panel import Panel
from distdiff.runtime.resources import Resources
from distdiff.runtime.signals import StopRequest
from distdiff.tuning.execution.trainable import TrialSteps, placement
from distdiff.tuning.ledger import Trial
from distdiff.tuning.outcome import Outcome
from distdiff.tuning.recorder import Recorder


class _TuneSearcher(Searcher):
    def __init__(self, recorder: Recorder, resources: Resources, trials: dict[str, Trial]) -> None:
        super().__init__()
        self.recorder, self.resources, self.trials = recorder, resources, trials

    def suggest(self, trial_id: str) -> Any:
        # Counting the slots anew follows nodes as they come and go; with none, one trial waits.
        if started := self.recorder.start(max(1, self.resources.slots())):
            self.trials[trial_id], config = started
            return config
        return Searcher.FINISHED if self.recorder.scheduler.done else None

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """`_TuneScheduler` has recorded it."""

    def save(self, checkpoint_path: str) -> None:
        """The ledger holds all state."""


class _TuneScheduler(FIFOScheduler):
    def __init__(self, recorder: Recorder, trials: dict[str, Trial]) -> None:
        super().__init__()
        self.recorder, self.trials = recorder, trials

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict) -> str:
        ours = self.trials[trial.trial_id]
        self.recorder.record(ours, result["outcome"])
        return self.CONTINUE if ours.status == "running" else self.STOP

    def on_trial_error(self, tune_controller: Any, trial: Any) -> None:
        ours, error = self.trials[trial.trial_id], str(trial.get_error() or "")
        if ours.status != "running":
            return
        if "OutOfMemoryError" in error:
            reason = "Ray ended a worker because its node ran low on memory."
            self.recorder.record(ours, Outcome("out_of_memory", reason=reason))
        else:
            causes = [line for line in error.splitlines() if "Error" in line] or [""]
            self.recorder.lose(ours, f"A worker or its node died. {causes[-1].strip()[:300]}")


class _Stopper(tune.Stopper):
    def __init__(self, recorder: Recorder, stop: StopRequest) -> None:
        self.recorder, self.stop = recorder, stop

    def __call__(self, trial_id: str, result: dict) -> bool:
        return False

    def __getstate__(self) -> dict:
        """Tune pickles its stopper into snapshots, which are never restored."""
        return {}

    def stop_all(self) -> bool:
        return bool(self.stop.signal_number) or self.recorder.scheduler.out_of_time


def share(panels: Mapping[str, Panel]) -> dict[str, ray.ObjectRef]:
    """Put the data in the object store, from where every node gets it once."""
    return {name: ray.put(panel) for name, panel in panels.items()}


def run_trials(
    recorder: Recorder, panels: Mapping[str, ray.ObjectRef], resources: Resources, stop: StopRequest
) -> None:
    """Until the scheduler is done, its time is up or a signal comes."""
    trials: dict[str, Trial] = {}
    try:
        with tempfile.TemporaryDirectory() as scratch:
            tune.run(
                tune.with_parameters(TrialSteps, panels=dict(panels), resources=resources),
                search_alg=_TuneSearcher(recorder, resources, trials),
                scheduler=_TuneScheduler(recorder, trials),
                stop=_Stopper(recorder, stop),
                resources_per_trial=placement(resources),
                num_samples=-1,
                reuse_actors=True,
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                storage_path=scratch,
                raise_on_failed_trial=False,
                verbose=0,
            )
    finally:
        for trial in trials.values():
            if trial.status == "running":
                recorder.record(trial, Outcome("interrupted", reason="The search was stopped."))
