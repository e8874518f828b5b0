"""Ray Tune runs the trials; the rounds say which, and the recorder says when each one stops."""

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
from distdiff.signals import StopRequest
from distdiff.tuning.execution.slots import Slots
from distdiff.tuning.execution.trainable import TrialSteps, placement
from distdiff.tuning.ledger import Trial
from distdiff.tuning.outcome import Outcome
from distdiff.tuning.recorder import Recorder


class _Unsaved:
    def __getstate__(self) -> dict:
        """Tune pickles its parts into snapshots. They are never restored, as the ledger is."""
        return {}


class _TuneSearcher(_Unsaved, Searcher):
    def __init__(self, slots: Slots, trials: dict[str, Trial]) -> None:
        super().__init__()
        self.recorder, self.slots, self.trials = slots.recorder, slots, trials
        self.requested = 0

    def _ask_for_nodes(self) -> None:
        """An autoscaler grows only on demand. Doubling lets later trials learn from earlier."""
        slots, resources = self.slots, self.slots.resources
        wanted = slots.idle + min(self.recorder.rounds.remaining, 2 * max(slots.usable, 1))
        if wanted != self.requested:
            request_resources(bundles=[resources.bundle] * resources.workers * wanted)
            self.requested = wanted

    def suggest(self, trial_id: str) -> Any:
        self._ask_for_nodes()
        # Without any slot, one trial waits for a node to come.
        if started := self.recorder.start(max(1, self.slots.usable)):
            self.trials[trial_id], task = started
            return {"task": task}
        return Searcher.FINISHED if self.recorder.rounds.done else None

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """`_TuneScheduler` has recorded it."""

    def save(self, checkpoint_path: str) -> None:
        """The ledger holds all state."""


class _TuneScheduler(_Unsaved, FIFOScheduler):
    def __init__(self, slots: Slots, trials: dict[str, Trial]) -> None:
        super().__init__()
        self.recorder, self.slots, self.trials = slots.recorder, slots, trials
        self.added: list[Any] = []

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        self.added.append(trial)

    def choose_trial_to_run(self, tune_controller: Any) -> Any:
        """The newest. Tune gives it a freed worker, and would drop an older one's own."""
        return next((trial for trial in reversed(self.added) if trial.status == "PENDING"), None)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict) -> str:
        if "outcome" not in result:
            return self.CONTINUE
        ours, outcome = self.trials[trial.trial_id], result["outcome"]
        if outcome.device_fault:
            del self.trials[trial.trial_id]
            if not self.slots.failed(ours, outcome):  # else the idle worker holds a retired slot
                ray.kill(result["worker"])
            return self.CONTINUE
        self.slots.worked(outcome.slot)
        self.recorder.record(ours, outcome)
        if outcome.poisoned:  # the next trial needs a new process
            ray.kill(result["worker"])
            return self.CONTINUE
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


class _Stopper(_Unsaved, tune.Stopper):
    def __init__(self, slots: Slots, stop: StopRequest) -> None:
        self.slots, self.stop = slots, stop

    def __call__(self, trial_id: str, result: dict) -> bool:
        return False

    def stop_all(self) -> bool:
        slots = self.slots
        return bool(self.stop.signal_number) or slots.recorder.rounds.done or slots.all_broken


def run_trials(
    recorder: Recorder, panels: Mapping[str, Panel], resources: Resources, stop: StopRequest
) -> None:
    """Run trials until the rounds are done or a signal comes. Each node gets the data once."""
    trials: dict[str, Trial] = {}
    slots, shared = Slots(recorder, resources), {name: ray.put(p) for name, p in panels.items()}
    steps = tune.with_parameters(TrialSteps, panels=shared, resources=resources)
    order = tune.TuneConfig(
        search_alg=_TuneSearcher(slots, trials),
        scheduler=_TuneScheduler(slots, trials),
        num_samples=-1,
        reuse_actors=True,
    )
    try:
        with tempfile.TemporaryDirectory() as scratch:
            run = tune.RunConfig(
                storage_path=scratch,
                stop=_Stopper(slots, stop),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                verbose=0,
            )
            placed = tune.with_resources(steps, placement(resources))
            tune.Tuner(placed, tune_config=order, run_config=run).fit()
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
