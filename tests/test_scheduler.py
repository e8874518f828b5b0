"""The order of trials, with made-up scores in place of training."""

import warnings
from types import SimpleNamespace

import pytest
from support import TINY

from distdiff.config.loading import read_settings
from distdiff.data.sources import load_panel
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.resources import Resources
from distdiff.training.trainer import Trainer
from distdiff.tuning import scheduler as scheduler_module
from distdiff.tuning.definition import define
from distdiff.tuning.execution.slots import Slots
from distdiff.tuning.ledger import Ledger
from distdiff.tuning.outcome import Outcome
from distdiff.tuning.recorder import Recorder
from distdiff.tuning.request import Request
from distdiff.tuning.scheduler import Scheduler


def ledger_of(folder, **options):
    request = Request(read_settings(TINY), **options)
    return Ledger(folder, define(request, request.checked_space(None))[0], [])


def play(scheduler, trial):
    loss = abs(trial.settings["model.dropout"] - 0.3) + trial.settings["model.encoder_layers"]
    trial.status = "completed"
    for epoch in range(1, 5):
        trial.history.append(
            {"validation_mse": loss + 1 / epoch, "validation_mae": 1, "t_delta": 1}
        )
        if scheduler.should_stop(trial) and epoch < 4:
            trial.status = "pruned"
            break
    scheduler.end(trial)


def play_all(ledger):
    scheduler = Scheduler(ledger)
    while trial := scheduler.start(1):
        play(scheduler, trial)
    return ledger


def test_the_paper_goes_first_and_a_horizons_winner_seeds_the_next(tmp_path):
    ledger = play_all(ledger_of(tmp_path, horizons=[6, 12], trials=8))
    short, long = ledger.definition.cells
    for cell in (short, long):
        first = ledger.searched(cell)[0]
        assert (first.origin, first.settings["diffusion.p"]) == ("paper", 0.9)
    (seeded,) = [trial for trial in ledger.searched(long) if trial.origin == "seeded"]
    assert seeded.settings == ledger.winner(short).settings


def test_a_resumed_search_proposes_and_prunes_as_an_unbroken_one(tmp_path):
    unbroken = play_all(ledger_of(tmp_path, trials=16))
    resumed = play_all(ledger_of(tmp_path, trials=9))
    resumed.definition.trials = 16
    assert play_all(resumed).trials == unbroken.trials
    assert {trial.status for trial in unbroken.trials[9:]} == {"completed", "pruned"}


@pytest.mark.parametrize("steps", [7, 135, 800, 801, 1500])
def test_a_trial_gets_its_whole_step_budget_in_several_epochs(steps):
    settings = {"training.max_steps": steps, "training.batch_size": 8, "model.prior": "none"}
    (base,) = Request(settings, horizons=[12]).bases()
    plan = Trainer(base, load_panel(base), Ranks(base.runtime)).plan
    assert plan.total_steps == steps
    assert plan.epochs >= min(3, steps // 10)


def test_cells_share_a_time_budget_fairly(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(scheduler_module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    ledger = ledger_of(tmp_path, horizons=[2, 6, 12], trials=999, method="random")
    scheduler = Scheduler(ledger, 180)
    while trial := scheduler.start(1):
        clock.now += ledger.cells[trial.cell].horizon
        play(scheduler, trial)
    assert [scheduler.spent(cell) for cell in ledger.cells.values()] == pytest.approx(
        [60] * 3, abs=12
    )


@pytest.mark.parametrize("broken", ["slot", "trial"])
def test_a_broken_slot_is_retired_and_a_trial_that_breaks_any_slot_is_replaced(tmp_path, broken):
    ledger = ledger_of(tmp_path, trials=3, method="random")
    recorder = Recorder(Scheduler(ledger), 1, lambda *_: None)
    slots, fault = Slots(recorder, Resources()), Outcome("failed", device_fault=True, slot="first")
    with warnings.catch_warnings(action="ignore"):
        while trial := recorder.scheduler.start(1):
            if not slots.retired if broken == "slot" else trial.number == 0:
                slots.failed(trial, fault)
            else:
                slots.worked("first")
                play(recorder.scheduler, trial)
    assert [trial.lost for trial in ledger.trials] == [True] * (broken == "trial") + [False] * 3
    assert all(trial.ended for trial in ledger.trials)
    assert bool(slots.retired) == (broken == "slot")
