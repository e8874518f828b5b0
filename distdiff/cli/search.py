"""`distdiff tune` and `distdiff table`."""

import shlex
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

from rich.live import Live
from rich.table import Table
from typer import Argument, Option

from distdiff.cli import options as flag
from distdiff.config import build_config
from distdiff.config.loading import source_name
from distdiff.display.tables import SUFFIXES, render
from distdiff.display.terminal import err, grid, say
from distdiff.errors import DistdiffError, counted, unknown
from distdiff.runtime.resources import Resources
from distdiff.settings import Settings
from distdiff.storage import locked, numbered_folder
from distdiff.tuning.ledger import DEFINITION, FAILURES, Ledger, Trial
from distdiff.tuning.request import Request, parse_datasets, parse_duration, parse_horizons
from distdiff.tuning.space import Space
from distdiff.tuning.table import MISSING, gain_rows, hyperparameter_rows, write_tables


def _summary(ledger: Ledger) -> Table:
    rows = [["Cell", "Trials", "Pruned", "Failed", f"Best {ledger.objective.upper()}", "Running"]]
    for cell in ledger.definition.cells:
        trials, winner = ledger.searched(cell), ledger.winner(cell)
        counts = Counter(trial.status for trial in trials)
        running = [trial for trial in ledger.of(cell) if trial.status == "running"]
        rows.append(
            [
                f"{cell.title} {cell.horizon}",
                f"{sum(trial.ended for trial in trials)}/{ledger.definition.trials}",
                str(counts["pruned"]),
                str(sum(counts[status] for status in FAILURES)),
                f"{ledger.value(winner):.4f}" if winner else MISSING,
                ", ".join(f"#{t.number} epoch {len(t.history) + 1}" for t in running),
            ]
        )
    return grid(rows)


def _announce(ledger: Ledger, trial: Trial) -> None:
    result = trial.reason or f"validation {ledger.objective.upper()} {ledger.value(trial):.4f}"
    say(f"trial {trial.number} ({trial.cell}, {trial.origin}) {trial.status}: {result}")


def _plan(request: Request, space: Space, resources: Resources) -> None:
    """Each cell's default trial, and the largest that its space allows."""
    from distdiff.cli.planning import show_plan
    from distdiff.tuning.definition import define, largest_trial

    definition, panels = define(request, space)
    kind = None if resources.gpus is None else "cuda" if resources.gpus else "cpu"
    say(f"{counted(len(definition.cells), 'cell')} of {counted(definition.trials, 'trial')}.")
    for cell in definition.cells:
        title, tested = f"{cell.title} {cell.horizon}", definition.seeds > 0
        configs = {
            "default trial": build_config(cell.base.asked),
            "largest trial": largest_trial(cell, space),
        }
        show_plan(
            title, panels[cell.dataset], configs, kind, resources.workers, tested=tested, trial=True
        )


def _default_folder(request: Request, *, resume: bool) -> Path:
    names = list(dict.fromkeys(source_name(base) for base in request.bases()))
    label = "_".join(names) if len(names) < 4 else f"{len(names)}_datasets"
    return numbered_folder(Path("runs", f"tune_{label}"), resume=resume)


@flag.with_flags(*flag.TRAINING, "training.objective", *flag.READING)
def tune(
    flags: Settings,
    dataset: Annotated[
        str | None, Option(help="Benchmarks, or all.", metavar="NAME[,NAME...]")
    ] = None,
    horizons: Annotated[
        str | None, Option(help="96,192,336,720 unless given.", metavar="LIST")
    ] = None,
    space: Annotated[
        str | None,
        Option(help="paper, default, wide or a file; else the preset's own.", metavar="FILE"),
    ] = None,
    trials: Annotated[
        int | None, Option(min=1, help="Per data set and horizon: 20 unless given.")
    ] = None,
    time_budget: Annotated[
        str | None, Option(help="For the search and its reruns, such as 2h.", metavar="TIME")
    ] = None,
    seeds: Annotated[
        int | None, Option(min=0, help="Retrain each winner on this many seeds and test it.")
    ] = None,
    reruns: Annotated[
        int | None, Option(min=0, help="Further seeds for the leaders: 2 unless given.")
    ] = None,
    method: Annotated[
        Literal["tpe", "random"] | None, Option(help="tpe unless given.", metavar="tpe|random")
    ] = None,
    prune: Annotated[bool | None, Option(help="Stop poor trials early with ASHA.")] = None,
    max_cost: Annotated[
        float | None, Option(help="Of the model's forecast, over the default's: 4 unless given.")
    ] = None,
    workers_per_trial: Annotated[int, Option(min=1, help="Ranks in each trial.")] = 1,
    cpus_per_worker: Annotated[int, Option(min=1, help="CPUs for each rank.")] = 1,
    gpus_per_worker: Annotated[
        float | None, Option(min=0, help="1 if there are GPUs; a fraction shares one.")
    ] = None,
    address: flag.Address = None,
    config_file: flag.ConfigFile = None,
    assignments: flag.Assignments = None,
    plugins: flag.Plugins = None,
    out: Annotated[
        Path | None, Option(help="Search folder; by default a new one in runs/.", metavar="DIR")
    ] = None,
    resume: flag.Resume = False,
    dry_run: flag.DryRun = False,
) -> None:
    """Search hyperparameters on validation data, and write their table and a model."""
    if dataset and "data.path" in flags:
        raise DistdiffError("Give --dataset or --data, not both.")
    from_file, *typed = flag.layers(config_file, flags, assignments)
    pinned = typed[0] | typed[1]
    request = Request(
        from_file | pinned,
        pinned,
        parse_datasets(dataset) if dataset else None,
        parse_horizons(horizons) if horizons else None,
        space,
        trials,
        seeds,
        method,
        prune,
        reruns,
        workers_per_trial,
        max_cost,
    )
    resources = Resources(workers_per_trial, cpus_per_worker, gpus_per_worker)
    seconds = parse_duration(time_budget) if time_budget else None
    folder = out or _default_folder(request, resume=resume)
    earlier = Ledger.open(folder).definition if resume and (folder / DEFINITION).exists() else None
    request = request.continuing(earlier) if earlier else request
    checked = request.checked_space(earlier)

    from distdiff.runtime.threads import tune_process
    from distdiff.tuning.search import run_search

    tune_process(None)
    if dry_run:
        _plan(request, checked, resources)
        return
    say(f"Searching {', '.join(checked.entries) or 'nothing'} in {folder}")
    introduced: set[str] = set()
    with Live(console=err, transient=True, refresh_per_second=1) as live:

        def listener(ledger: Ledger, ended: Trial | None) -> None:
            for cell in ledger.definition.cells:
                if cell.name not in introduced:
                    introduced.add(cell.name)
                    say(f"{cell.title} {cell.horizon}: {cell.length}")
            if ended:
                _announce(ledger, ended)
            live.update(_summary(ledger))

        ledger = run_search(
            request,
            checked,
            folder,
            resources,
            listener,
            address=address,
            seconds=seconds,
            resume=resume,
            progress=lambda label, done, of: live.update(f"{label}: {done:,} of {of:,}"),
        )
    _show_table(ledger, "markdown")
    if model := next(iter(sorted((folder / "models").glob("*"))), None):
        say(f"Saved {folder}. Next:")
        for command in ("evaluate {}", "forecast {} --out forecast.csv"):
            say(f"  distdiff {command.format(shlex.quote(str(model)))}{flag.repeated(plugins)}")
        say(f"  tensorboard --logdir {shlex.quote(str(folder))}")


def _show_table(ledger: Ledger, form: str) -> None:
    print(render(hyperparameter_rows(ledger), form), end="")
    if len(gains := gain_rows(ledger)) > 1:
        err.print(grid(gains))
    if missing := [name for name, cell in ledger.cells.items() if not ledger.winner(cell)]:
        say(f"{MISSING} marks a missing cell. No trial has completed for {', '.join(missing)}.")


def table(
    folder: Annotated[Path, Argument(help="A search's folder.", show_default=False)],
    form: Annotated[
        str, Option("--format", help="Of the table.", metavar="markdown|latex|csv")
    ] = "markdown",
) -> None:
    """Print a search's hyperparameter table and rebuild its files, even if it is unfinished."""
    if form not in SUFFIXES:
        raise unknown("format", form, SUFFIXES)
    ledger = Ledger.open(folder)
    _show_table(ledger, form)
    # A running search keeps its own files current, and a read-only one can still be printed.
    with suppress(DistdiffError, PermissionError), locked(folder):
        from distdiff.tuning.plots import write_plots

        ledger = Ledger.open(folder)
        write_tables(ledger)
        write_plots(ledger)
