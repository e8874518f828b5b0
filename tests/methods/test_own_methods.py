"""Methods that are forecast from their samples, train in stages, or bring their own process."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from support import FAMILIES, events, tiny_config, tiny_flags
from torch import nn

import distdiff
from distdiff import DistdiffError, Forecaster
from distdiff.methods.cost import flops_of
from distdiff.networks.quantiles import deviation_of
from distdiff.parts import Condition, Process, Stage, clean_future
from distdiff.runtime.ranks import Ranks
from distdiff.sources.demo import synthetic_panel
from distdiff.training.trainer import Trainer

OWN = {"model.network": "own"}


def trainer_of(settings, family="mlp", length=300):
    config = tiny_config(settings, family)
    return Trainer(config, synthetic_panel(length), Ranks(config.runtime))


@pytest.mark.parametrize("prediction", ["clean", "noise"])
@pytest.mark.parametrize("deviation", [0.1, 1.0])
def test_an_exact_denoisers_forecast_has_its_own_mean_and_deviation(prediction, deviation):
    @distdiff.register("own", defaults={"diffusion.prediction": prediction})
    class Exact(distdiff.Denoiser):
        def forward(self, noisy, t, context, alpha, sigma):
            alpha, sigma = alpha[:, None], sigma[:, None]
            noise = sigma * (noisy - alpha * 0.5) / ((alpha * deviation) ** 2 + sigma**2)
            gain = alpha * deviation**2 / sigma
            return noise if prediction == "noise" else 0.5 + gain * noise

    sampler = {"method": "dpm", "spacing": "snr", "sampling_steps": 10}
    model = {"precondition": False, "samples": 200}
    trainer = trainer_of(OWN | {"diffusion": sampler, "model": model})
    trainer.run_epoch()
    batch = trainer.dataset.test.gather(torch.arange(20))
    mean, scale, *_ = trainer.method.condition(batch.history)
    centre, offsets = trainer.member.forecast(batch)
    torch.testing.assert_close(centre, (mean + 0.5 * scale).expand_as(centre), atol=0.02, rtol=0)
    assert (deviation_of(offsets) / scale).mean() == pytest.approx(deviation, rel=0.06)


def test_a_network_that_ignores_the_noise_still_gets_calibrated_intervals(frame):
    @distdiff.register("own", defaults={"model.precondition": False})
    class Point(distdiff.Denoiser):
        def __init__(self, context, horizon):
            super().__init__()
            self.map = nn.Linear(context, horizon)

        def forward(self, noisy, t, context):
            return self.map(context)

    settings = OWN | {"training.steps_per_epoch": 60}
    scores = Forecaster(config=FAMILIES["mlp"], settings=settings).fit(frame).backtest(frame).scores
    assert scores["coverage_90"][0] == pytest.approx(0.9, abs=0.07)


def test_validation_from_samples_keeps_to_the_share_of_the_work():
    trainer = trainer_of(
        {"model.options.hidden": 256, "training": {"batch_size": 256, "steps_per_epoch": 400}}
    )
    plan, validated = trainer.plan, trainer.present().under(trainer.config)
    assert (validated.sampled, validated.calls, validated.draws) == (True, 9, 8)
    training = plan.epoch_steps * plan.batch_rows * 3 * flops_of(trainer.method).of(1)
    assert 0.05 * training < plan.validation_rows * validated.flops_per_row < 0.1 * training


class Staged(distdiff.Method):
    stages = (Stage("point", ("point",), 1, denoises=False), Stage("rest", ("rest",), 2))

    def __init__(self, context, horizon):
        super().__init__()
        layers = nn.BatchNorm1d(context), nn.Dropout(0.5), nn.Linear(context, horizon)
        self.point, self.rest = nn.Sequential(*layers), nn.Linear(horizon, horizon)

    def condition(self, history):
        mean, scale, context, _ = super().condition(history)
        return Condition(mean + scale * self.point(context), scale)

    def denoise(self, noisy, level, condition):
        return level.alpha * self.rest(noisy)


def staged_trainer(**training):
    distdiff.register("own")(Staged)
    return trainer_of(OWN | {"training": {"epochs": 6} | training})


def test_a_stage_trains_only_its_own_weights_and_hands_on_its_best_ones():
    trainer, states = staged_trainer(epochs=30, patience=1, learning_rate=0.5, averaging=0), []
    start = copy.deepcopy(trainer.method.state_dict())
    while not trainer.finished:
        report = trainer.run_epoch()
        states.append((report, copy.deepcopy(trainer.method.state_dict())))
    first = [state for report, state in states if report.stage == 0]
    assert 2 <= len(first) < 10  # patience ended the stage, and not the run
    assert all((report.pilot is None) == (report.stage == 0) for report, _ in states)
    for name, final in trainer.trained().method.state_dict().items():
        if name.startswith("point"):  # also its running statistics
            assert torch.equal(final, first[-2][name]) and not torch.equal(final, start[name]), name
        elif name.startswith("rest"):
            assert torch.equal(first[-1][name], start[name]) and not torch.equal(final, start[name])
    assert not trainer.stepper.live.point[1].training
    assert trainer.progress.best["stage"] == 1


def test_stages_share_the_steps_and_each_has_its_own_schedule():
    trainer, reports = staged_trainer(patience=9, warmup_steps=0), []
    while not trainer.finished:
        reports.append(trainer.run_epoch())
    assert [(one.stage, one.step) for one in reports] == [
        (n // 3 and 1, 10 * n) for n in range(1, 7)
    ]
    cosines = [np.cos(np.pi / 2 * step / of) ** 2 for of in (20, 40) for step in range(9, of, 10)]
    assert [one.learning_rate for one in reports] == pytest.approx(0.01 * np.array(cosines))


@pytest.mark.parametrize("step", [7, 20, 23, 45])
def test_a_run_resumes_exactly_within_and_between_stages(step):
    whole, states = staged_trainer(patience=9), {}

    def keep():
        states[whole.progress.step] = copy.deepcopy(whole.state())

    while not whole.finished:
        whole.run_epoch(keep)
        keep()
    again = staged_trainer(patience=9)
    again.restore(*states[step])
    while not again.finished:
        again.run_epoch()
    torch.testing.assert_close(again.method.state_dict(), whole.method.state_dict(), atol=0, rtol=0)
    losses = ([epoch["train_loss"] for epoch in one.progress.history] for one in (again, whole))
    assert next(losses) == next(losses)


@pytest.mark.slow
def test_each_stages_losses_reach_tensorboard_and_the_history_by_name(cli):
    shown = cli("train", *tiny_flags("residual"), "--out", "run").err
    assert "1/2  point  loss" in shown
    board, history = events(Path("run/tensorboard")), pd.read_csv("run/history.csv")
    steps = {tag: [e.step for e in board.Scalars(tag)] for tag in board.Tags()["scalars"]}
    assert (steps["loss/point"], steps["loss/denoising"], steps["drift/t_delta"]) == (
        [10],
        [20],
        [20],
    )
    assert history["point_loss"][0] == pytest.approx(board.Scalars("loss/point")[0].value)
    assert Path("run/drift.png").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"stages": (Stage("all", ("pint",)),)}, "Did you mean 'point'"),
        ({"stages": (Stage("point", denoises=False),)}, "the last must denoise"),
        ({"denoise": lambda self, noisy, *_: noisy[:, 0]}, r"denoise returned \[3, 12\]"),
        (
            {"condition": lambda self, past: Condition(*[past.context[:, 0]] * 2)},
            r"location.*\[3\]",
        ),
        ({"losses": lambda self, batch, *_: {"all": batch.target}}, r"loss 'all'.*\[16, 12\]"),
        (
            {
                "__init__": lambda self: (
                    Staged.__init__(self, 1, 1) or self.add_module("process", nn.Tanh())
                )
            },
            "'process'",
        ),
    ],
)
def test_a_mistake_in_a_method_is_named(change, words):
    distdiff.register("own")(type("Wrong", (Staged,), change))
    with pytest.raises(DistdiffError, match=words):
        trainer_of(OWN).run_steps(1)


@pytest.mark.slow
def test_a_process_with_weights_and_a_network_with_two_outputs_need_only_public_names(
    frame, tmp_path
):
    """As in CNDiff, a learnt transform is noised. As in NsDiff, the network sets a step's noise."""

    @distdiff.register("learnt", kind="process")
    class Learnt(Process):
        def __init__(self, config, horizon):
            super().__init__(config)
            self.shift = nn.Parameter(torch.zeros(horizon))

        def noise(self, clean, noise, level, condition):
            return level.alpha * (clean + self.shift) + level.sigma * noise

        def estimate(self, noisy, output, level, condition):
            return output[0]

        def step(self, transition, condition):
            following, (clean, spread) = transition.following, transition.output
            noise = spread * transition.noise()
            return following.alpha * (clean + self.shift) + following.sigma * noise

    @distdiff.register("own", defaults={"diffusion.process": "learnt"})
    class Own(distdiff.Method):
        mixes_series = True

        def __init__(self, context, horizon, series):
            super().__init__()
            self.point, self.across = nn.Linear(context, horizon), nn.Linear(series, series)
            self.spread = nn.Parameter(torch.zeros(()))

        def denoise(self, noisy, level, condition):
            mixed = self.across(noisy.unflatten(0, (-1, self.rows_per_window)).movedim(1, -1))
            clean = level.alpha * mixed.movedim(-1, 1).flatten(0, 1)
            return clean + self.point(condition.features)[:, None], self.spread.exp()

        def losses(self, batch, condition, draw, stage):
            clean = clean_future(batch.target, condition)
            noisy = self.process.noise(clean, draw.normal(1, 12), draw.level, condition)
            estimate, spread = self.denoise(noisy, draw.level, condition)
            return {"clean": (estimate - clean).square().mean((1, 2)), "spread": (spread - 2) ** 2}

    alone = {"model.linear_blend": False, "model.shrinkage": False, "training.steps_per_epoch": 150}
    model = Forecaster(config=FAMILIES["mlp"], settings=OWN | alone).fit(frame)
    method = model._model.ensemble.first.method
    assert method.process.shift.abs().min() > 0
    assert method.spread.exp().item() == pytest.approx(2, abs=0.2)
    mse = model.backtest(frame).scores.set_index("model")["mse"]
    assert mse["distdiff"] < 0.8 * mse["seasonal naive"]
    model.save(tmp_path)
    assert_frame_equal(Forecaster.load(tmp_path).sample(frame, 2), model.sample(frame, 2))


@pytest.mark.parametrize(("rows", "grows"), [(1, True), (0, False)])
def test_an_update_adds_new_series_only_to_tables_with_a_row_per_identity(frame, rows, grows):
    @distdiff.register("own")
    class Own(distdiff.Method):
        def __init__(self, series):
            super().__init__()
            self.table = nn.Embedding(series + rows, 1)

        def denoise(self, noisy, level, condition):
            return noisy * self.table.weight.mean()

    model = Forecaster(config=FAMILIES["mlp"], settings=OWN).fit(frame[["a", "b"]][:350])
    if grows:
        assert len(model.update(frame)._model.ensemble.first.method.table.weight) == 4
    else:
        with pytest.raises(DistdiffError, match=r"'table\.weight'.*number of series"):
            model.update(frame)
