"""The order of trials and their verdict, mostly with made-up scores in place of training."""

import heapq
import json
import random
import threading
import warnings
from functools import partial
from types import SimpleNamespace

import pytest
from support import PATIENCE, TINY, failing_tracker, model_of

from distdiff.config import build_config, changed, differences
from distdiff.config.loading import read_settings
from distdiff.data.splits import split_borders
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.resources import Resources
from distdiff.sources import load_panel
from distdiff.sources.demo import synthetic_panel
from distdiff.training.trainer import Trainer
from distdiff.tuning import reporter
from distdiff.tuning import scheduler as scheduler_module
from distdiff.tuning.definition import define
from distdiff.tuning.execution.slots import Slots
from distdiff.tuning.execution.worker import Worker
from distdiff.tuning.ledger import Ledger
from distdiff.tuning.outcome import Outcome
from distdiff.tuning.recorder import Recorder
from distdiff.tuning.request import Request
from distdiff.tuning.rounds import SearchRounds
from distdiff.tuning.scheduler import RepeatScheduler, Scheduler
from distdiff.tuning.space import Space
from distdiff.tuning.table import hyperparameter_rows


def ledger_of(folder, **options):
    request = Request(read_settings(TINY), **options)
    return Ledger(folder, define(request, request.checked_space(None))[0], [])


def usual_score(config):
    return abs(config.model.dropout - 0.3) + config.model.encoder_layers


def play(scheduler, trial, score=None, handicap=0):
    """The network's own score ranks the trials the wrong way round."""
    loss = (score or usual_score)(scheduler.ledger.config(trial))
    trial.status, trial.early = "completed", loss + 3 + handicap
    for epoch in range(1, 5):
        if scheduler.should_stop(trial):
            trial.status = "pruned"
            break
        own = {"validation_mse": 99 - loss + 1 / epoch, "validation_mae": 1, "t_delta": 1}
        trial.history.append(own | {"delivered_mse": loss + 1 / epoch, "settled": float(epoch > 1)})
    else:
        scheduler.should_stop(trial)
    scheduler.end(trial)


def play_all(ledger, score=None):
    for stage in (Scheduler, partial(RepeatScheduler, origin="rerun"))[: 1 + bool(score)]:
        scheduler = stage(ledger)
        while trial := scheduler.start(1):
            play(scheduler, trial, score)
    return ledger


def test_the_default_and_the_paper_go_first_and_a_horizons_winner_seeds_the_next(tmp_path):
    ledger = play_all(ledger_of(tmp_path, horizons=[6, 12], trials=12))
    short, long = ledger.definition.cells
    for cell in (short, long):
        default, paper = ledger.searched(cell)[:2]
        assert (default.origin, differences(ledger.config(default), cell.base)) == ("default", [])
        assert (paper.origin, paper.settings["model.dropout"]) == ("paper", 0.2)
    (seeded,) = [trial for trial in ledger.searched(long) if trial.origin == "seeded"]
    assert seeded.settings == ledger.winner(short).settings


def test_the_default_is_not_trained_again_under_another_origin(tmp_path):
    """The preset's own decoder at 192 is the best at 96 too, and Optuna may draw it as well."""
    (space := tmp_path / "space.yaml").write_text("model.decoder_layers: [1, 2, 3, 4]")
    paper = {"preset": "paper", "data.dataset": "etth1"}
    request = Request(paper, horizons=[96, 192], space=str(space), trials=4, reruns=0)
    definition, _ = define(request, request.checked_space(None), synthetic_panel(14_400, 7))
    ledger = Ledger(tmp_path, definition, [])
    play_all(ledger, lambda config: abs(config.model.decoder_layers - 3))
    for cell in definition.cells:
        tried = [ledger.config(trial).model.decoder_layers for trial in ledger.searched(cell)]
        assert sorted(tried) == [1, 2, 3, 4]


def test_a_resumed_search_proposes_and_prunes_as_an_unbroken_one(tmp_path):
    unbroken = play_all(ledger_of(tmp_path, trials=16))
    resumed = play_all(ledger_of(tmp_path, trials=9))
    resumed.definition.trials = 16
    for trial in play_all(resumed).trials + unbroken.trials:
        trial.core_seconds = 0
    assert resumed.trials == unbroken.trials
    assert {trial.status for trial in unbroken.trials[9:]} == {"completed", "pruned"}


@pytest.mark.parametrize("steps", [7, 135, 800, 801, 1500])
def test_a_trial_gets_its_whole_step_budget_in_several_epochs(steps):
    settings = {"training.max_steps": steps, "training.batch_size": 8, "model.prior": "none"}
    (base,) = Request(settings, horizons=[12]).bases()
    plan = Trainer(base, load_panel(base), Ranks(base.runtime)).plan
    assert plan.total_steps == steps
    assert plan.epochs >= min(3, steps // 10)


def simulated(folder, cells, slots, seed=0):
    """Twenty trials in each cell, with random scores. One data set takes a hundred times another's
    time. Yields the ledger, and each trial as it starts."""
    ledger, draw = ledger_of(folder, trials=20, reruns=0), random.Random(seed)
    (first,) = ledger.definition.cells
    ledger.definition.cells = [
        first.model_copy(
            update={
                "dataset": str(100 ** (number // 4 / 7)),
                "base": changed(first.base, {"data.horizon": 1 + number % 4}),
            }
        )
        for number in range(cells)
    ]
    scheduler, running, now = Scheduler(ledger), [], 0.0
    while not scheduler.done:
        while trial := scheduler.start(slots):
            yield ledger, trial
            pace = float(ledger.cells[trial.cell].dataset) * draw.uniform(1, 3)
            heapq.heappush(running, (now + pace, trial.number, pace, draw.uniform(1, 9)))
        now, number, pace, score = heapq.heappop(running)
        history, trial = ledger.trials[number].history, ledger.trials[number]
        scores = {"delivered_mse": score, "validation_mse": score, "validation_mae": 1}
        history.append(scores | {"settled": float(len(history) > 0)})
        if (behind := scheduler.should_stop(trial)) or len(history) == 5:
            trial.status = "pruned" if behind else "completed"
            scheduler.end(trial)
        else:  # so that no rung's score says anything of the next one's
            later = draw.uniform(1, 9) / 10 ** (len(history) - 1) if len(history) > 1 else score
            heapq.heappush(running, (now + pace, number, pace, later))


@pytest.mark.slow
@pytest.mark.parametrize(("cells", "slots"), [(32, 32), (4, 8)])
def test_the_slots_are_spread_so_that_tpe_has_trials_to_learn_from(tmp_path, cells, slots):
    informed = []
    for ledger, trial in simulated(tmp_path, cells, slots):
        own = ledger.searched(ledger.cells[trial.cell])
        if trial.origin == "sampled" and len(own) > 5:
            informed.append(sum(one.ended for one in own) >= 5)
    assert len(informed) > 13 * cells
    assert sum(informed) >= 0.9 * len(informed)


@pytest.mark.slow
def test_a_third_of_the_trials_pass_each_rung(tmp_path):
    *_, (ledger, _) = simulated(tmp_path, 32, 32)
    epochs = [len(trial.history) for trial in ledger.trials if trial.origin != "default"]
    first, second = (sum(count > rung for count in epochs) for rung in (2, 3))
    assert set(epochs) == {2, 3, 5}
    # The first few at a rung pass more easily, as each may be the best so far.
    assert first / len(epochs) == pytest.approx(1 / 3, abs=0.04)
    assert second / first == pytest.approx(1 / 3, abs=0.08)


def test_no_trial_waits_for_the_tables_or_for_a_tracker(tmp_path, monkeypatch):
    ledger, released = ledger_of(tmp_path, trials=2, reruns=0), threading.Event()
    ledger.definition.cells[0].base = changed(
        ledger.definition.cells[0].base, {"logging.trackers": ["silent"]}
    )
    write = reporter.write_tables
    monkeypatch.setattr(
        reporter, "write_tables", lambda one: released.wait(PATIENCE) and write(one)
    )
    recorder, worker = Recorder(SearchRounds(ledger), 1, lambda *_: None), Worker(Resources())
    calls = failing_tracker(monkeypatch, released)
    with pytest.warns(UserWarning, match="silent"):
        while started := recorder.start(1):
            trial, task = started
            while trial.status == "running":
                first = not trial.history
                recorder.record(trial, worker.epoch(task, load_panel(task.config), first=first))
        assert not (tmp_path / "trials.csv").exists()
        released.set()
        recorder.close()
        assert calls == ["start", "log"]  # the second trial is not offered to it
    assert (tmp_path / "trials.csv").read_text().count("completed") == 2


def test_cells_share_a_time_budget_fairly(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(scheduler_module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    ledger = ledger_of(tmp_path, horizons=[2, 6, 12], trials=999, method="random", reruns=0)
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
    recorder = Recorder(SearchRounds(ledger), 1, lambda *_: None)
    slots, fault = Slots(recorder, Resources()), Outcome("failed", device_fault=True, slot="first")
    with warnings.catch_warnings(action="ignore"):
        while trial := recorder.rounds.start(1):
            if not slots.retired if broken == "slot" else trial.number == 0:
                slots.failed(trial, fault)
            else:
                slots.worked("first")
                play(recorder.rounds.search, trial)
    assert [trial.lost for trial in ledger.trials] == [True] * (broken == "trial") + [False] * 3
    assert all(trial.ended for trial in ledger.trials)
    assert {"default", "paper"} <= {trial.origin for trial in ledger.trials if not trial.lost}
    assert bool(slots.retired) == (broken == "slot")


def test_a_broken_gpu_that_four_trials_share_counts_as_four_slots(tmp_path, monkeypatch):
    monkeypatch.setattr("distdiff.runtime.resources._nodes", lambda: [{"CPU": 8, "GPU": 1}])
    recorder = Recorder(SearchRounds(ledger_of(tmp_path, trials=9)), 1, lambda *_: None)
    slots, idled = Slots(recorder, Resources(gpus=0.25)), []
    fault = Outcome("failed", device_fault=True, slot="the GPU")
    with pytest.warns(UserWarning, match="keeps failing") as caught:
        while not slots.all_broken:
            idled.append(slots.failed(recorder.rounds.start(slots.usable), fault))
    assert (idled, len(caught)) == ([False] * 2 + [True] * 4, 1)
    assert not any(trial.losses for trial in recorder.ledger.trials)


@pytest.mark.parametrize(
    ("text", "status", "broken"),
    [
        ("CUDA error: out of memory", "out_of_memory", False),
        (
            "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate",
            "out_of_memory",
            False,
        ),
        ("cuFFT error: CUFFT_ALLOC_FAILED", "out_of_memory", False),
        ("CUDA error: uncorrectable ECC error encountered", "failed", True),
    ],
)
def test_a_full_gpu_is_not_taken_for_a_broken_one(text, status, broken):
    outcome = Outcome.of_error(RuntimeError(text))
    assert (outcome.status, outcome.device_fault) == (status, broken)


def dropouts(folder, **options):
    (space := folder / "space.yaml").write_text("model.dropout: [0.0, 0.4]")
    return ledger_of(folder, space=str(space), trials=4, prune=False, **options)


@pytest.mark.parametrize(
    ("challengers", "dropout"),
    [
        ({0.0: [1, 3, 3], 0.4: [2, 2.1, 2.2]}, 0.4),
        ({0.0: [1, 9, 9], 0.4: [4, 6, 7]}, 0.15),
        ({0.0: [4, 5.5, 5], 0.4: [9, 1, 1]}, 0.0),
    ],
)
def test_a_lucky_seed_does_not_win(tmp_path, challengers, dropout):
    scores = {0.15: [5, 5.2, 4.8], 0.2: [8, 8, 8]} | challengers
    ledger = play_all(dropouts(tmp_path), lambda c: scores[c.model.dropout][c.training.seed])
    (cell,) = ledger.definition.cells
    assert ledger.config(ledger.winner(cell)).model.dropout == dropout


def test_the_default_is_never_pruned_and_a_poor_trial_is_within_its_first_epoch(tmp_path):
    ledger = ledger_of(tmp_path, trials=9)
    scheduler = Scheduler(ledger)
    default = scheduler.start(2)
    while trial := scheduler.start(2):
        play(scheduler, trial)
    play(scheduler, default, lambda _: 50)
    assert default.status == "completed"
    assert any(trial.status == "pruned" and not trial.history for trial in ledger.trials)


@pytest.mark.parametrize("form", ["sweep", "choices"])
def test_a_swept_choice_that_starts_slowly_is_trained_in_full_and_wins(tmp_path, form):
    (space := tmp_path / "space.yaml").write_text(
        f"model.dropout: {{{form}: [0.15, 0.0, 0.3]}}\ndiffusion.p: {{low: 0.5, high: 0.8}}"
    )
    ledger = ledger_of(tmp_path, space=str(space), trials=9)
    scheduler = Scheduler(ledger)
    while trial := scheduler.start(1):
        slow = ledger.config(trial).model.dropout == 0.3
        play(scheduler, trial, lambda _, slow=slow: 1 if slow else 2, handicap=9 * slow)
    swept = [trial.settings for trial in ledger.trials if trial.origin == "swept"]
    assert swept == [{"model.dropout": 0.0}, {"model.dropout": 0.3}] * (form == "sweep")
    assert (ledger.winner(ledger.definition.cells[0]).settings in swept[1:]) == (form == "sweep")
    rows = hyperparameter_rows(ledger)
    assert (rows[1][rows[0].index("Dropout")] == "{0.3}") == (form == "sweep")


def test_the_pruner_compares_like_with_like_and_spares_a_close_second(tmp_path):
    ledger = ledger_of(tmp_path, trials=99)
    scheduler, (cell,) = Scheduler(ledger), ledger.definition.cells

    def status(score, **settings):
        ledger.add(cell, "sampled", settings).status = "interrupted"
        play(scheduler, trial := scheduler.start(1), lambda _: score)
        return trial.status

    assert [status(score) for score in (10, 10.05, 12)] == ["completed", "completed", "pruned"]
    assert status(12, **{"data.context": 48}) == "pruned"
    assert status(12, **{"pilot.first_step": 5}) == "completed"
    sampled = [
        {"model.quantile_head": False, "diffusion.schedule": s} for s in ("linear", "cosine")
    ]
    assert [status(10, **sampled[0]), status(12, **sampled[1])] == ["completed"] * 2
    assert status(12, **sampled[0]) == "pruned"


def test_a_trial_is_not_judged_before_a_pilot_has_shaped_its_training(tmp_path):
    ledger = ledger_of(tmp_path, trials=99)
    scheduler, (cell,) = Scheduler(ledger), ledger.definition.cells

    def stops(score):
        ledger.add(cell, "sampled", {}).status = "interrupted"
        trial, looks = scheduler.start(9), []
        for settled in (0.0, 1.0):
            trial.history.append({"delivered_mse": score, "settled": settled})
            looks.append(scheduler.should_stop(trial))
        return looks

    assert [stops(1), stops(2)] == [[False, False], [False, True]]


def test_a_short_budget_cuts_the_portfolio_and_leaves_the_sampler_a_third(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(scheduler_module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    members = [{"model.dropout": number / 100} for number in range(1, 10)]
    (space := tmp_path / "space.yaml").write_text(
        json.dumps({"portfolio": members, "diffusion.p": {"low": 0.5, "high": 0.9}})
    )
    ledger = ledger_of(tmp_path, space=str(space), trials=99, reruns=0)
    scheduler = Scheduler(ledger, 90)
    while trial := scheduler.start(1):
        clock.now += 10
        play(scheduler, trial)
    origins = [trial.origin for trial in ledger.trials]
    assert origins == ["default", *["portfolio"] * 5, *["sampled"] * 3]
    assert [trial.settings for trial in ledger.trials[1:6]] == members[:5]


@pytest.mark.parametrize(
    ("settings", "opening"),
    [
        ({}, [("none", 192), ("synthetic-3", 2048), ("none", 336)]),
        ({"model.prior": "none"}, [("none", 192), ("none", 336), ("none", 336)]),
        ({"model.heads": 4, "model.width": 8}, [("none", 192), ("none", 336), ("none", 336)]),
    ],
)
def test_a_wide_search_opens_with_the_recipes_that_the_user_leaves_open(
    tmp_path, settings, opening
):
    settings = settings | {"model.members": []}
    request = Request(settings, settings, horizons=[96], space="wide")
    definition = define(request, request.checked_space(None), synthetic_panel(9000))[0]
    scheduler = Scheduler(ledger := Ledger(tmp_path, definition, []))
    assert [ledger.recipe(scheduler.start(9))[1:] for _ in range(3)] == opening


def test_a_portfolio_keeps_to_a_setting_of_the_config_that_is_not_searched():
    request = Request({"training.max_steps": 4, "data.context": 24}, space="wide")
    portfolio = request.checked_space(None).portfolio
    assert [member.get("training.max_steps") for member in portfolio] == [None] * 5
    assert portfolio[0]["data.context"] == 2048


def test_a_short_file_is_searched_only_at_contexts_that_it_can_fill(tmp_path):
    request = Request({"data.dataset": None}, horizons=[12], space="wide", trials=16)
    definition = define(request, request.checked_space(None), synthetic_panel(300))[0]
    ledger = play_all(Ledger(tmp_path, definition, []))
    assert definition.cells[0].base.context > 300
    assert {trial.origin for trial in ledger.trials} == {"default", "sampled"}
    assert {trial.settings.get("data.context") for trial in ledger.trials} == {None, 96}


def test_a_time_budget_leaves_room_for_reruns_that_take_longer_than_their_trials(
    tmp_path, monkeypatch
):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(scheduler_module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    scheduler = Scheduler(ledger_of(tmp_path, trials=999, method="random"), 400)
    while trial := scheduler.start(1):
        clock.now += 10
        play(scheduler, trial)
    reserve = 1.5 * 10 * (3 * 2 + 1)
    assert clock.now == 400 - reserve + 5  # the last trial begins 5 s before the reserve


def test_the_last_trials_end_beside_the_reruns_and_the_test_waits_for_both(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(scheduler_module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    rounds = SearchRounds(ledger_of(tmp_path, trials=999, method="random", seeds=1), 400)
    slow = [rounds.start(2), rounds.start(2)]
    play(rounds.search, slow.pop(0))
    while (trial := rounds.start(2)).origin != "rerun":
        clock.now += 10
        play(rounds.search, trial)
    assert (slow[0].status, rounds.is_overdue(slow[0]), rounds.start(2)) == ("running", False, None)
    play(rounds.reruns, trial)
    clock.now = 400
    assert (rounds.is_overdue(slow[0]), rounds.start(2), rounds.done) == (True, None, False)
    play(rounds.search, slow[0])
    final = rounds.start(2)
    assert (final.origin, rounds.is_overdue(final), rounds.done) == ("final", False, False)
    play(rounds.finals, final)
    assert rounds.done


@pytest.mark.parametrize(
    ("horizon", "given", "periods"),
    [(4, {}, 10), (20, {}, 4), (60, {}, 2), (20, {"data.validation_fraction": 0.1}, 2)],
)
@pytest.mark.filterwarnings("ignore:No column of times")
def test_a_search_of_little_data_validates_on_several_horizons(tmp_path, horizon, given, periods):
    path = tmp_path / "short.csv"
    path.write_text("y\n" + "".join(f"{step % 7}\n" for step in range(400)))
    request = Request({"data.path": str(path), "model.prior": "none"} | given, horizons=[horizon])
    definition, panels = define(request, request.checked_space(None))
    (training, validation, _), *_ = split_borders(panels["short"], definition.cells[0].base.data)
    assert round((validation - training) / horizon, 1) == periods


def test_a_cost_limit_is_kept_on_resuming_and_one_below_the_default_is_refused(tmp_path, cli):
    old = ledger_of(tmp_path, max_cost=2.5).definition
    assert [Request(max_cost=new).continuing(old).max_cost for new in (None, 8)] == [2.5, 8]
    assert ledger_of(tmp_path).definition.max_cost == 4
    assert "at least 1; got 0.5" in cli("tune", "--max-cost", 0.5, status=2).err


def test_a_space_with_numbers_as_cases_survives_being_stored():
    space = Space.of({"model.patch": {"by": "data.context", "cases": {96: [12], None: [6]}}})
    assert Space.of(json.loads(json.dumps(space.entries))).dimensions == space.dimensions


def run_trial(ledger, stop_after=None):
    """One trial on a real worker, which may be lost after so many looks."""
    recorder, worker = Recorder(SearchRounds(ledger), 1, lambda *_: None), Worker(Resources())
    trial, task = recorder.start(1)
    for look in range(99):
        if look == stop_after:
            recorder.record(trial, Outcome("interrupted"))
        if trial.status != "running":
            return trial, look
        recorder.record(trial, worker.epoch(task, load_panel(task.config), first=not look))
    raise AssertionError


@pytest.mark.slow
def test_an_interrupted_trial_goes_on_from_its_last_epoch_and_scores_what_is_delivered(tmp_path):
    settings = read_settings(TINY) | {"training.epochs": 3, "training.steps_per_epoch": 30}
    request = Request(
        settings | {"training.validation_rows": 9999, "pilot.first_step": 4}, trials=1
    )
    definition = define(request, request.checked_space(None))[0]
    whole, looks = run_trial(Ledger(tmp_path / "whole", definition, []))
    ledger = Ledger(tmp_path / "broken", definition, [])
    run_trial(ledger, stop_after=3)
    resumed, further = run_trial(ledger)
    assert (looks, further, resumed.early) == (4, 1, whole.early)
    for name in ("train_loss", "delivered_mse"):
        assert [e[name] for e in resumed.history] == [e[name] for e in whole.history]
    assert not list(tmp_path.rglob("step-*"))

    config = ledger.config(resumed)
    trainer = Trainer(config, load_panel(config), Ranks(config.runtime))
    while not trainer.finished:
        trainer.run_epoch()
    predictor, windows = model_of(trainer), trainer.dataset.validation
    batch = windows.gather(windows.evenly_spaced(9999))
    forecast = predictor.quantiles(batch)[0]
    mse = float((forecast - batch.target).square().mean())
    assert ledger.value(resumed) == pytest.approx(mse, rel=1e-4)
    assert ledger.value(resumed) < 0.99 * ledger.best_epoch(resumed)["validation_mse"]


def test_a_trial_of_any_context_holds_the_forecasts_of_all_rows_that_score_it(tmp_path):
    """Otherwise each member would forecast them anew at every look."""
    request = Request({"data.dataset": None, "model.prior": "none"}, horizons=[96])
    panel = synthetic_panel(40_000)
    base = define(request, request.checked_space(None), panel)[0].cells[0].base
    trainer = Trainer(build_config(base.asked, {"data.context": 720}), panel, Ranks(base.runtime))
    scored = trainer.dataset.validation.evenly_spaced(trainer.plan.validation_rows)
    assert len(scored) > 4000
    assert trainer.held_out.rows.equal(scored)


def test_a_searched_prior_or_context_decides_what_follows_from_it(tmp_path):
    request = Request({"training.max_steps": 4}, horizons=[96], space="wide")
    definition, panels = define(request, request.checked_space(None))
    ledger, trainers = Ledger(tmp_path, definition, []), []
    for settings in ({"model.prior": "synthetic-3"}, {"model.prior": "none", "data.context": 336}):
        config = ledger.asked(ledger.add(definition.cells[0], "sampled", settings))
        trainers.append(Trainer(config, panels["demo"], Ranks(config.runtime)))
    tuned, scratch = (trainer.config for trainer in trainers)
    assert (tuned.model.network, tuned.training.batch_size) == ("prior-3", 128)
    assert (scratch.model.network, scratch.model.patch) == ("patch", 48)
    first, second = (
        t.dataset.validation.gather(
            t.dataset.validation.evenly_spaced(t.plan.validation_rows)
        ).target
        for t in trainers
    )
    assert first.equal(second)
