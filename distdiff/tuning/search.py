"""A search from request to table and models."""

import signal
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from distdiff.data.panel import Panel
from distdiff.display.terminal import err, grid
from distdiff.errors import DistdiffError, SearchFailedError, StoppedError
from distdiff.evaluation.scoring import Progress, silently
from distdiff.forecasting.stored import load_model
from distdiff.forecasting.trained import TrainedModel
from distdiff.runtime.cluster import connected
from distdiff.runtime.hardware import best_device
from distdiff.runtime.resources import Resources
from distdiff.runtime.signals import deferred_signals
from distdiff.storage import is_vacant, locked
from distdiff.tuning.definition import define, resumed
from distdiff.tuning.delivery import deliver, model_folder
from distdiff.tuning.gain import gain_rows
from distdiff.tuning.ledger import DEFINITION, FAILURES, Ledger, Trial
from distdiff.tuning.plots import write_plots
from distdiff.tuning.recorder import Listener, Recorder
from distdiff.tuning.request import Request
from distdiff.tuning.scheduler import RepeatScheduler, Scheduler
from distdiff.tuning.space import Space
from distdiff.tuning.table import write_tables


def _stages(ledger: Ledger, seconds: float | None, cores: int) -> Iterator[Scheduler]:
    """The first two share the time budget."""
    yield (search := Scheduler(ledger, seconds, cores))
    yield RepeatScheduler(ledger, "rerun", search.budget - (time.monotonic() - search.began))
    yield RepeatScheduler(ledger, "final")


def _drive(
    ledger: Ledger,
    panels: dict[str, Panel],
    resources: Resources,
    address: str | None,
    seconds: float | None,
    listener: Listener,
) -> int:
    """Returns the signal that stopped it, or 0."""
    with connected(address), deferred_signals() as stop:
        from distdiff.tuning.execution.tune import run_trials, share

        resources = resources.on_cluster()
        ledger.save_all()
        write_tables(ledger)
        shared = share(panels)
        cores = resources.workers * resources.cpus
        for scheduler in _stages(ledger, seconds, cores * resources.slots()):
            if not (scheduler.done or scheduler.out_of_time or stop.signal_number):
                run_trials(Recorder(scheduler, cores, listener), shared, resources, stop)
    return stop.signal_number


def _deliver_all(ledger: Ledger, panels: dict[str, Panel], progress: Progress) -> None:
    for done, cell in enumerate(cells := ledger.definition.cells):
        progress("Combining the trials", done, len(cells))
        cell.delivery = deliver(ledger, cell, panels[cell.dataset], progress) or cell.delivery
        ledger.save_all()
    write_tables(ledger)


def run_search(
    request: Request,
    space: Space,
    folder: Path,
    resources: Resources,
    listener: Listener,
    *,
    address: str | None = None,
    seconds: float | None = None,
    resume: bool = False,
    data: Panel | None = None,
    progress: Progress = silently,
) -> Ledger:
    continuing = (folder / DEFINITION).is_file()
    if not is_vacant(folder) and not (resume and continuing):
        remedy = "Add --resume to continue it, or choose" if continuing else "Choose"
        raise DistdiffError(f"{folder} is already in use. {remedy} another --out.")
    definition, panels = define(request, space, data)
    with locked(folder):
        ledger = Ledger(folder, definition, [])
        if continuing:
            earlier = Ledger.open(folder)
            ledger = Ledger(folder, resumed(earlier.definition, definition, folder), earlier.trials)
        for trial in ledger.trials:
            trial.status = trial.status if trial.ended else "interrupted"
        stopped = _drive(ledger, panels, resources, address, seconds, listener)
        if stopped != signal.SIGTERM:  # whoever sends that will not wait
            _deliver_all(ledger, panels, progress)
        if stopped:
            advice = f"Continue with --resume --out {folder}"
            raise StoppedError(f"Stopped; every finished trial is kept. {advice}", stopped)
        write_plots(ledger)
    failed = [trial for trial in ledger.trials if trial.status in FAILURES]
    if failed and not any(map(ledger.winner, definition.cells)):
        raise SearchFailedError(
            f"No trial completed, and {len(failed)} failed; {folder / 'trials.csv'} gives each "
            f"reason. The first: {failed[0].reason}"
        )
    return ledger


def tuned_model(
    request: Request, data: Panel, folder: Path | None, seconds: float | None, progress: Progress
) -> TrainedModel | None:
    """The model of a search of one cell, or None if no trial ended in time."""
    began = time.monotonic()

    def listener(ledger: Ledger, _: Trial | None) -> None:
        ended = sum(trial.ended for trial in ledger.trials)
        if seconds:
            progress("Searching, in seconds", int(time.monotonic() - began), int(seconds))
        else:
            progress("Searching, in trials", ended, ledger.definition.trials)

    with tempfile.TemporaryDirectory() as scratch:
        place, space = folder or Path(scratch), request.checked_space(None)
        ledger = run_search(
            request,
            space,
            place,
            Resources(),
            listener,
            seconds=seconds,
            resume=True,
            data=data,
            progress=progress,
        )
        (cell,) = ledger.definition.cells
        if not cell.delivery:
            return None
        err.print(grid(gain_rows(ledger)))
        return load_model(model_folder(ledger, cell), best_device())
