"""A search from request to table."""

import time
from collections.abc import Iterator
from pathlib import Path

from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, SearchFailedError, StoppedError
from distdiff.runtime.cluster import connected
from distdiff.runtime.resources import Resources
from distdiff.runtime.signals import deferred_signals
from distdiff.storage import is_vacant, locked
from distdiff.tuning.definition import define, resumed
from distdiff.tuning.ledger import DEFINITION, FAILURES, Ledger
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
) -> None:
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
    if stop.signal_number:
        raise StoppedError(
            f"Stopped; every finished trial is kept. Continue with --resume --out {ledger.folder}",
            stop.signal_number,
        )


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
) -> Ledger:
    continuing = (folder / DEFINITION).is_file()
    if not is_vacant(folder) and not (resume and continuing):
        remedy = "Add --resume to continue it, or choose" if continuing else "Choose"
        raise DistdiffError(f"{folder} is already in use. {remedy} another --out.")
    definition, panels = define(request, space)
    with locked(folder):
        ledger = Ledger(folder, definition, [])
        if continuing:
            earlier = Ledger.open(folder)
            ledger = Ledger(folder, resumed(earlier.definition, definition, folder), earlier.trials)
        for trial in ledger.trials:
            trial.status = trial.status if trial.ended else "interrupted"
        _drive(ledger, panels, resources, address, seconds, listener)
        write_plots(ledger)
    failed = [trial for trial in ledger.trials if trial.status in FAILURES]
    if failed and not any(map(ledger.winner, definition.cells)):
        raise SearchFailedError(
            f"No trial completed, and {len(failed)} failed; {folder / 'trials.csv'} gives each "
            f"reason. The first: {failed[0].reason}"
        )
    return ledger
