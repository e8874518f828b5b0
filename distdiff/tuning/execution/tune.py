"""Ray Tune runs the trials; the scheduler says which, and the recorder says when each one stops."""

import tempfile
from collections.abc import Mapping
from typing import Any

import ray
from ray import tune
from ray.autoscaler.sdk import request_resources
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from distdiff.data.panel import Panel
from distdiff.errors import SearchFailedError
from distdiff.runtime.resources import Resources
from distdiff.runtime.signals import StopRequest
from distdiff.tuning.execution.slots import Slots
from distdiff.tuning.execution.trainable import TrialSteps, placement
from distdiff.tuning.ledger import Trial
from distdiff.tuning.outcome import Outcome
from distdiff.tuning.recorder import Recorder


class _TuneSearcher(Searcher):
    def __init__(self, slots: Slots, trials: dict[str, Trial]) -> None:
        super().__init__()
        self.recorder, self.slots, self.trials = slots.recorder, slots, trials
        self.requested = 0

    def _ask_for_nodes(self) -> None:
        """An autoscaler grows only on demand. Doubling lets later trials learn from earlier."""
        slots, resources = self.slots, self.slots.resources
        wanted = slots.idle + min(self.recorder.scheduler.remaining, 2 * max(slots.usable, 1))
        if wanted != self.requested:
            request_resources(bundles=[resources.bundle] * resources.workers * wanted)
            self.requested = wanted

    def suggest(self, trial_id: str) -> Any:
        self._ask_for_nodes()
        # Without any slot, one trial waits for a node to come.
        if started := self.recorder.start(max(1, self.slots.usable)):
            self.trials[trial_id], task = started
            return {"task": task}
        return Searcher.FINISHED if self.recorder.scheduler.done else None

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """`_TuneScheduler` has recorded it."""

    def save(self, checkpoint_path: str) -> None:
        """The ledger holds all state."""


class _TuneScheduler(FIFOScheduler):
    def __init__(self, slots: Slots, trials: dict[str, Trial]) -> None:
        super().__init__()
        self.recorder, self.slots, self.trials = slots.recorder, slots, trials

    def choose_trial_to_run(self, tune_controller: Any) -> Any:
        """The newest. Tune gives it a freed worker, and would drop an older one's own."""
        waiting = (t for t in reversed(tune_controller.get_trials()) if t.status == t.PENDING)
        return next(waiting, None)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict) -> str:
        ours, outcome = self.trials[trial.trial_id], result["outcome"]
        if outcome.device_fault:
            del self.trials[trial.trial_id]
            # Left idle, the worker holds a retired slot. Stepped again, it ends and is replaced.
            return self.NOOP if self.slots.failed(ours, outcome) else self.CONTINUE
        self.slots.worked(outcome.slot)
        self.recorder.record(ours, outcome)
        return self.CONTINUE if ours.status == "running" else self.STOP

    def on_trial_error(self, tune_controller: Any, trial: Any) -> None:
        ours, error = self.trials.pop(trial.trial_id, None), str(trial.get_error() or "")
        if ours is None or ours.status != "running":
            return
        if "OutOfMemoryError" in error:
            reason = "Ray ended a worker because its node ran low on memory."
            self.recorder.record(ours, Outcome("out_of_memory", reason=reason))
        else:
            causes = [line for line in error.splitlines() if "Error" in line] or [""]
            self.recorder.lose(ours, f"A worker or its node died. {causes[-1].strip()[:300]}")


class _Stopper(tune.Stopper):
    def __init__(self, slots: Slots, stop: StopRequest) -> None:
        self.slots, self.stop = slots, stop

    def __call__(self, trial_id: str, result: dict) -> bool:
        return False

    def __getstate__(self) -> dict:
        """Tune pickles its stopper into snapshots, which are never restored."""
        return {}

    def stop_all(self) -> bool:
        slots, scheduler = self.slots, self.slots.recorder.scheduler
        only_idlers_left = bool(slots.retired) and (scheduler.done or slots.all_broken)
        return bool(self.stop.signal_number) or scheduler.out_of_time or only_idlers_left


def share(panels: Mapping[str, Panel]) -> dict[str, ray.ObjectRef]:
    """Put the data in the object store, from where every node gets it once."""
    return {name: ray.put(panel) for name, panel in panels.items()}


def run_trials(
    recorder: Recorder, panels: Mapping[str, ray.ObjectRef], resources: Resources, stop: StopRequest
) -> None:
    """Until the scheduler is done, its time is up or a signal comes."""
    trials: dict[str, Trial] = {}
    slots = Slots(recorder, resources)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            tune.run(
                tune.with_parameters(TrialSteps, panels=dict(panels), resources=resources),
                search_alg=_TuneSearcher(slots, trials),
                scheduler=_TuneScheduler(slots, trials),
                stop=_Stopper(slots, stop),
                resources_per_trial=placement(resources),
                num_samples=-1,
                reuse_actors=True,
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                storage_path=scratch,
                raise_on_failed_trial=False,
                verbose=0,
            )
    finally:
        request_resources(bundles=[])
        for trial in trials.values():
            if trial.status == "running":
                recorder.record(trial, Outcome("interrupted", reason="The search was stopped."))

    if slots.all_broken:
        raise SearchFailedError(
            f"Every slot is broken. Mend them, then continue with --resume --out "
            f"{recorder.ledger.folder}. The last error: {[*slots.retired.values()][-1]}"
        )
