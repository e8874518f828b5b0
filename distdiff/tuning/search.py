"""A search from request to table and models."""

import signal
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from distdiff.config import Config
from distdiff.config.loading import data_file
from distdiff.data.panel import Panel
from distdiff.display.terminal import err, grid
from distdiff.errors import DistdiffError, SearchFailedError, StoppedError
from distdiff.evaluation.scoring import Progress, silently
from distdiff.model.model import Model
from distdiff.model.stored import load_model
from distdiff.runtime.cluster import connected
from distdiff.runtime.hardware import best_device
from distdiff.runtime.resources import Resources
from distdiff.signals import deferred_signals
from distdiff.storage import is_vacant, locked, refuse_overwriting
from distdiff.tuning.definition import define, resumed
from distdiff.tuning.delivery import deliver, model_folder
from distdiff.tuning.ledger import DEFINITION, FAILURES, Ledger, Trial
from distdiff.tuning.members import reopen_lost
from distdiff.tuning.plots import write_plots
from distdiff.tuning.recorder import Listener, Recorder
from distdiff.tuning.request import Request
from distdiff.tuning.rounds import SearchRounds
from distdiff.tuning.space import Space, usual_space
from distdiff.tuning.table import gain_rows, write_tables

_ENDLESS = 10_000  # trials


def _drive(
    ledger: Ledger,
    panels: dict[str, Panel],
    resources: Resources,
    seconds: float | None,
    listener: Listener,
) -> int:
    """Run the trials on the Ray that is connected. Returns the signal that stopped them, or 0."""
    with deferred_signals() as stop:
        from distdiff.tuning.execution.tune import run_trials

        ledger.save_all()
        write_tables(ledger)
        cores = resources.workers * resources.cpus
        rounds = SearchRounds(ledger, seconds, cores * resources.slots())
        if not (rounds.done or stop.signal_number):
            with closing(Recorder(rounds, cores, listener)) as recorder:
                run_trials(recorder, panels, resources, stop)
    return stop.signal_number


def _deliver_all(
    ledger: Ledger, panels: dict[str, Panel], progress: Progress, worker: Resources | None = None
) -> None:
    reopen_lost(ledger)
    ledger.save_all()
    deliver(ledger, panels, progress, worker)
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
    refuse_overwriting([folder], map(data_file, request.bases()))
    definition, panels = define(request, space, data)
    with locked(folder):
        ledger = Ledger(folder, definition, [])
        if continuing:
            earlier = Ledger.open(folder)
            ledger = Ledger(folder, resumed(earlier.definition, definition, folder), earlier.trials)
        for trial in ledger.trials:
            trial.status = trial.status if trial.ended else "interrupted"
        reopen_lost(ledger)
        with connected(address):
            resources = resources.on_cluster()
            stopped = _drive(ledger, panels, resources, seconds, listener)
            # One model on a CPU is made sooner here, where all is imported and all cores serve.
            worker = replace(resources, workers=1)
            shared = not stopped and (worker.gpus or min(len(ledger.cells), worker.slots()) > 1)
            if shared:
                _deliver_all(ledger, panels, progress, worker)
        if not shared and stopped != signal.SIGTERM:  # whoever sends that will not wait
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
    config: Config,
    data: Panel,
    seconds: float | None,
    trials: int | None = None,
    space: str = "",
    folder: Path | None = None,
    progress: Progress = silently,
    max_cost: float | None = None,
) -> Model | None:
    """The model of a search of all that the config leaves open; None if no trial ended in time."""
    began, asked = time.monotonic(), config.asked | {"data.dataset": None}
    most, horizons = trials or (_ENDLESS if seconds else None), [config.data.horizon]
    space = space or usual_space(config.preset, "wide")
    request = Request(asked, asked, None, horizons, space, most, reruns=0, max_cost=max_cost)

    def listener(ledger: Ledger, _: Trial | None) -> None:
        ended = sum(trial.ended for trial in ledger.trials)
        if seconds:
            progress("Searching, in seconds", int(time.monotonic() - began), int(seconds))
        else:
            progress("Searching, in trials", ended, ledger.definition.trials)

    earlier = Ledger.open(folder).definition if folder and (folder / DEFINITION).is_file() else None
    with tempfile.TemporaryDirectory() as scratch:
        ledger = run_search(
            request,
            request.checked_space(earlier),
            folder or Path(scratch),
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
