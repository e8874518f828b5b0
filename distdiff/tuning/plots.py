"""Plots of a search, and its export for Optuna's own tools."""

import tempfile
from itertools import accumulate
from pathlib import Path

import optuna
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from optuna.trial import TrialState

from distdiff.display.figures import BLUE, GREY, ORANGE, panels, save_figure
from distdiff.storage import write_atomically
from distdiff.tuning.importance import importances
from distdiff.tuning.ledger import Cell, Ledger
from distdiff.tuning.proposer import Proposer

_LEAST_FOR_IMPORTANCE = 4


def _draw_history(axes: Axes, ledger: Ledger, cell: Cell) -> None:
    trials = list(enumerate(ledger.searched(cell), 1))
    for status, marker, colour in (("pruned", "x", GREY), ("completed", "o", BLUE)):
        points = [(i, ledger.value(trial)) for i, trial in trials if trial.status == status]
        if points:
            axes.plot(*zip(*points, strict=True), marker, color=colour, label=status)
    places, values = zip(*points, strict=True)
    best = list(accumulate(values, min))
    axes.step(
        [*places, len(trials)], [*best, best[-1]], where="post", c=ORANGE, label="best so far"
    )
    axes.set_title(f"{cell.title}, horizon {cell.horizon}", parse_math=False)
    axes.set(xlabel="trials so far", ylabel=f"validation {ledger.objective.upper()}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, fontsize=9)


def _draw_importance(axes: Axes, study: optuna.Study) -> None:
    """Pruned trials count with their last score: they show what does not work."""
    scored = study.get_trials(states=(TrialState.COMPLETE, TrialState.PRUNED))
    axes.set_title("Importance of each setting")
    if len(scored) >= _LEAST_FOR_IMPORTANCE:
        shares = importances(scored)
        axes.barh(list(shares)[::-1], list(shares.values())[::-1], color=BLUE)
        axes.set(xlabel="share of the trials' order explained", xlim=(0, 1))
    else:
        axes.text(0.5, 0.5, f"needs {_LEAST_FOR_IMPORTANCE} scored trials", ha="center")
        axes.set_axis_off()


def write_plots(ledger: Ledger) -> None:
    studies = {name: Proposer(ledger, cell).study for name, cell in ledger.cells.items()}
    for name, cell in ledger.cells.items():
        if ledger.winner(cell):
            figure = panels(1, 2)
            _draw_history(figure.axes[0], ledger, cell)
            _draw_importance(figure.axes[1], studies[name])
            save_figure(figure, ledger.folder / "plots" / f"{name}.png")
    with tempfile.TemporaryDirectory() as scratch:
        storage = optuna.storages.RDBStorage(f"sqlite:///{scratch}/optuna.db")
        for name, study in studies.items():
            optuna.create_study(storage=storage, study_name=name).add_trials(study.trials)
        storage.engine.dispose()
        write_atomically(ledger.folder / "optuna.db", Path(scratch, "optuna.db").read_bytes())
