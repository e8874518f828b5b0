import copy
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support import TINY, events, model_of, sets, tiny_config, wide_frame

from distdiff import Forecaster, read_series
from distdiff.config import build_config
from distdiff.errors import RankLostError
from distdiff.methods.cost import flops_of
from distdiff.runtime.ranks import Ranks, explained_silence
from distdiff.sources.demo import synthetic_panel
from distdiff.training.selection import best_epoch
from distdiff.training.trainer import Trainer

TRAIN = ["train", "--config", TINY]


def trainer_of(config, panel=None):
    return Trainer(config, panel or synthetic_panel(300), Ranks(config.runtime))


@pytest.mark.slow
def test_a_run_leaves_its_scores_drift_and_model(cli):
    shown = cli(*TRAIN)
    run = Path("runs/demo_12")
    assert all(name in shown.out for name in ("repeat last", "seasonal naive", "least squares"))
    assert "synthetic" in shown.err
    assert f"distdiff forecast {run}" in shown.err

    metrics = json.loads((run / "metrics.json").read_text())
    assert (metrics["sampler"], metrics["world_size"]) == ("calibrated", 1)
    assert metrics["stride"] > 1
    assert json.loads(cli("evaluate", run, "--json").out)["mse"] == pytest.approx(
        metrics["mse"], rel=0.02
    )
    every = json.loads(cli("evaluate", run, "--json", "--stride", 1, "--sampler", "early").out)
    assert (every["windows"], every["values"]) == (589, 589 * 4 * 12)
    assert Forecaster.load(run).t_delta == metrics["t_delta"]

    board, history = events(run / "tensorboard"), pd.read_csv(run / "history.csv")
    assert [event.value for event in board.Scalars("drift/t_delta")] == list(history["t_delta"])
    for tag in ("loss/train", "validation/mse", "train/learning_rate", "train/rows_per_second"):
        assert [event.step for event in board.Scalars(tag)] == [10, 20]
    for name in ("curve", "error_by_step", "fans", "timesteps"):
        assert [event.step for event in board.Images(f"drift/{name}")] == [10, 20]
    assert len(board.Histograms("drift/breakpoints")) == 2
    assert (run / "drift.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_folder_is_never_overwritten_unasked(cli):
    short = [*TRAIN, "--epochs", 1]
    cli(*short)
    weights = Path("runs/demo_12/model.safetensors")
    before = weights.read_bytes()
    assert "runs/demo_12-2" in cli(*short, "--seed", 1).err
    assert "--resume" in cli(*short, "--seed", 1, "--out", weights.parent, status=2).err
    assert "not a run" in cli(*short, "--out", "runs", "--overwrite", status=2).err
    assert weights.read_bytes() == before
    cli(*short, "--seed", 1, "--out", weights.parent, "--overwrite")
    assert weights.read_bytes() == Path("runs/demo_12-2/model.safetensors").read_bytes() != before


@pytest.mark.slow
def test_resuming_refuses_a_changed_config_or_file_by_name(cli):
    wide_frame().to_csv("my data.csv")
    cli(*TRAIN, "--data", "my data.csv", "--out", "run", "--epochs", 1)
    resume = ["train", "--out", "run", "--resume"]
    assert "model.dropout was" in cli(*resume, *sets(model={"dropout": 0.45}), status=2).err
    wide_frame(seed=1).to_csv("my data.csv")
    assert "my data.csv has changed" in cli(*resume, status=2).err
    assert "my data.csv has changed" in cli("evaluate", "run", status=2).err


@pytest.mark.slow
def test_a_damaged_newest_checkpoint_falls_back_to_the_one_before(cli):
    cli(*TRAIN, "--out", "run")
    weights = Path("run/model.safetensors").read_bytes()
    newest = max(Path("run/checkpoints").iterdir())
    newest.write_bytes(newest.read_bytes()[:-4] + b"oops")
    message = cli("train", "--out", "run", "--resume").err
    assert "damaged" in message
    assert "resuming at step 10" in message
    assert Path("run/model.safetensors").read_bytes() == weights


def test_a_loss_that_is_not_finite_stops_the_run_with_its_cause(cli):
    message = cli(*TRAIN, *sets(training={"learning_rate": "1.0e+30"}), status=1).err
    assert "diverged" in message
    assert "training.learning_rate" in message


def test_max_steps_bounds_the_run_and_the_decay():
    trainer = trainer_of(tiny_config({"training.epochs": 9, "training.max_steps": 25}))
    while not trainer.finished:
        report = trainer.run_epoch()
    assert report.step == 25
    assert report.learning_rate < 0.0001


@pytest.mark.parametrize(
    ("series", "epoch_steps", "epochs"), [(1, 100, 4), (24, 255, 4), (60, 400, 7), (200, 400, 12)]
)
def test_more_data_trains_for_longer_up_to_a_limit(series, epoch_steps, epochs):
    unset = {"training.epochs": None, "training.steps_per_epoch": None, "training.batch_size": 64}
    trainer = trainer_of(tiny_config(unset), synthetic_panel(1020, series))
    assert len(trainer.dataset.train) == 679 * series
    assert (trainer.plan.epoch_steps, trainer.plan.epochs) == (epoch_steps, epochs)


def test_the_first_epoch_is_uniform_and_later_ones_favour_high_noise():
    trainer = trainer_of(tiny_config({"training.batch_size": 400}))
    first, second = trainer.run_epoch(), trainer.run_epoch()
    above = slice(first.pilot.t_delta // 50, None)
    assert first.tally.rows.min() > 150
    assert second.tally.rows[above].sum() / 4000 == pytest.approx(0.9, abs=0.02)


def test_an_early_pilot_shapes_the_rest_of_the_first_epoch_however_its_steps_are_cut():
    config = tiny_config({"training.batch_size": 400, "pilot.first_step": 2})
    whole, cut = trainer_of(config), trainer_of(config)
    states = []
    for _ in range(3):
        cut.run_steps(1)
        states.append((cut.progress.t_delta is None, cut.settled))
    assert states == [(True, False), (False, False), (False, True)]
    above = slice(t_delta := cut.progress.t_delta // 50, None)
    rows = whole.run_epoch().tally.rows
    assert rows.tolist() == cut.run_epoch().tally.rows.tolist()
    uniform = 1 - t_delta / len(rows)
    assert rows[above].sum() / 4000 == pytest.approx(0.2 * uniform + 0.8 * 0.9, abs=0.02)


def test_a_hair_of_mse_does_not_keep_an_epoch_that_is_clearly_worse_on_mae():
    scores = [(0.375, 0.252), (0.376, 0.244), (0.390, 0.243)]
    history = [{"validation_mse": mse, "validation_mae": mae} for mse, mae in scores]
    assert [best_epoch(history, objective) for objective in ("mse", "mae")] == [1, 2]


def test_patience_stops_training_and_the_best_epoch_is_kept():
    training = {"epochs": 30, "patience": 2, "learning_rate": 0.3, "averaging": 0}
    trainer, weights = trainer_of(tiny_config({"training": training})), []
    while not trainer.finished:
        scores = trainer.run_epoch().validation
        weights.append((scores["mse"] * scores["mae"], trainer.method.context_positions.clone()))
    assert len(weights) == trainer.progress.best_epoch + 2
    best = min(weights, key=lambda pair: pair[0])[1]
    assert torch.equal(model_of(trainer).ensemble.first.method.context_positions, best)


COOLING = {"epochs": 30, "patience": 2, "cooldown": 2, "learning_rate": 0.3, "warmup_steps": 0}


def stalled_trainer(averaging=0):
    trainer = trainer_of(tiny_config({"training": COOLING | {"averaging": averaging}}))
    while not trainer.stalled:
        trainer.run_epoch()
    return trainer


@pytest.mark.parametrize("averaging", [0, 0.5])
def test_a_cooldown_starts_from_the_best_weights_and_anneals_to_zero(averaging, monkeypatch):
    trainer, seen = stalled_trainer(averaging), []
    stalled, best, optimiser = trainer.stalled, trainer.best_weights, trainer.stepper.optimiser
    assert stalled == trainer.progress.best_epoch + 2
    update, steps = optimiser.update, trainer.plan.epoch_steps

    def watched(step):
        both = (one.context_positions.clone() for one in (trainer.stepper.live, trainer.method))
        weights = list(both)
        update(step)
        seen.append((float(optimiser.adam.param_groups[0]["lr"]), weights))

    monkeypatch.setattr(optimiser, "update", watched)
    while not trainer.finished:
        trainer.run_epoch()
    assert trainer.progress.epoch == stalled + 2
    assert all(torch.equal(weights, best["context_positions"]) for weights in seen[0][1])
    first = 0.3 * np.cos(np.pi / 2 * stalled / 30) ** 2
    expected = first * np.cos(np.pi / 2 * np.arange(2 * steps) / (2 * steps)) ** 2
    np.testing.assert_allclose([rate for rate, _ in seen], expected, rtol=1e-5)


@pytest.mark.parametrize("done", [0, 3])
def test_a_run_resumes_exactly_within_its_cooldown(done):
    whole, states = stalled_trainer(), []
    states.append(copy.deepcopy(whole.state()))
    whole.run_epoch(pause=lambda: states.append(copy.deepcopy(whole.state())))
    again = trainer_of(whole.config)
    again.restore(*states[done])
    for trainer in (whole, again):
        while not trainer.finished:
            trainer.run_epoch()
    assert again.progress.step == whole.progress.step
    assert torch.equal(again.method.context_positions, whole.method.context_positions)


def test_accumulation_gives_the_gradients_of_one_pass():
    gradients = []
    for passes in (1, 3):
        trainer = trainer_of(tiny_config({"model.dropout": 0, "training.accumulation": passes}))
        trainer.stepper(0, None)
        gradients.append([parameter.grad for parameter in trainer.stepper.live.parameters()])
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
def test_half_precision_learns_what_float32_does(precision):
    reports = [
        trainer_of(tiny_config({"runtime.precision": one, "model.dropout": 0})).run_epoch()
        for one in ("float32", precision)
    ]
    assert reports[1].validation["mse"] == pytest.approx(reports[0].validation["mse"], rel=0.05)


@pytest.mark.parametrize("series", [1, 7, 862])
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_pilot_and_validation_plan_under_a_fifth_of_the_work_at_any_width(series, preset):
    config = build_config({"preset": preset, "data.dataset": "demo", "model.prior": "none"})
    trainer = trainer_of(config, synthetic_panel(1200, series))
    plan, cost = trainer.plan, flops_of(trainer.method)
    pilot = plan.pilot.windows * plan.pilot.series * 20 * cost.of(plan.pilot.samples)
    validation = plan.validation_rows * cost.of(trainer.member.draws)
    assert pilot + validation < 0.2 * plan.epoch_steps * plan.batch_rows * 3 * cost.of(1)


def test_the_kept_weights_are_the_moving_average_of_the_live_ones():
    trainer = trainer_of(tiny_config({"training.averaging": 0.6}))
    live, expected = trainer.stepper.live.context_positions, 0
    for step, decay in enumerate([0, 1 / 5, 2 / 6, 3 / 7, 4 / 8, 5 / 9, 0.6, 0.6, 0.6]):
        trainer.stepper(step, None)
        expected = decay * expected + (1 - decay) * live.detach()
    torch.testing.assert_close(trainer.method.context_positions.detach(), expected)
    assert (expected - live).abs().max() > 1e-3


def test_a_profile_starts_as_the_seasonal_pattern_of_the_training_split():
    frame, pattern = wide_frame(600, ["a", "b"]), np.random.default_rng(0).normal(size=24)
    frame["a"] = 50 + pattern[frame.index.hour] + 9 * (np.arange(600) > 420) * frame.index.hour
    frame["b"] = -2 * pattern[frame.index.hour]
    frame.iloc[:31, 1] = np.nan
    trainer = trainer_of(tiny_config(), read_series(frame))
    profile = trainer.method.profile.weight.detach().numpy()
    assert not profile[0].any()
    found, centred = profile[1:] * trainer.dataset.scaler.std[:, None], pattern - pattern.mean()
    np.testing.assert_allclose(found, [centred, -2 * centred], atol=0.04)


@pytest.mark.slow
def test_the_paper_preset_shows_its_early_stop_beside_the_full_process(cli):
    shown = cli(
        *TRAIN, "--preset", "paper", "--out", "run", *sets(evaluation={"teraflops": 0.0005})
    )
    assert re.search(r"pilot takes 3 x \d x 4 .* whole one's 5 x 4 x 4; --set pilot.b", shown.err)
    assert "mean of 30 samples stopped at t_delta" in shown.out
    paper = json.loads(Path("run/metrics.json").read_text())["paper"]
    assert paper["early"]["stride"] == paper["full"]["stride"] > 1
    for sampler, label in (("early", "stopped at t_delta"), ("full", "full process")):
        again = cli(
            "evaluate", "run", "--json", "--sampler", sampler, "--stride", paper[sampler]["stride"]
        )
        assert re.search(rf"{label} +{json.loads(again.out)['mse']:.4f}", shown.out)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "NCCL error in: NCCLUtils.cpp:77, unhandled system error\nncclSystemError: System call "
            "failed.\nLast error:\nError while creating shared memory segment",
            "NCCL cannot connect.*creating shared memory segment",
        ),
        ("NCCL error\nncclRemoteError: a remote process exited", "Another rank died"),
    ],
)
def test_an_error_of_nccl_keeps_its_cause(text, words):
    with pytest.raises(RankLostError, match=words), explained_silence(tiny_config().runtime):
        raise torch.distributed.DistBackendError(text)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("[gloo/transport/tcp/unbound_buffer.cc:78] Timed out waiting 10000ms", RankLostError),
        ("Application timeout caused pair closure", RankLostError),
        ("The size of tensor a must match the size of tensor b", RuntimeError),
    ],
)
def test_every_timeout_of_gloo_is_a_lost_rank_and_other_errors_are_not(text, kind):
    runtime = tiny_config().runtime
    with pytest.raises(kind, match=re.escape(text)) as raised, explained_silence(runtime):
        raise RuntimeError(text)
    assert raised.type is kind


def test_a_later_epoch_must_win_by_the_margin():
    products = [0.0679, 0.0653, 0.0651, 0.0648, 0.0645]
    history = [{"validation_mse": product, "validation_mae": 1} for product in products]
    kept = [best_epoch(history[:count], "mse", 0.01) for count in range(1, 6)]
    assert (kept, best_epoch(history[:3], "mse")) == ([0, 1, 1, 1, 4], 2)
