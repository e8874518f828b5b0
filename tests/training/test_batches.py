"""Batches and lengths on data of real size, and the week in the seasonal profile."""

import numpy as np
import pandas as pd
import pytest
import torch
from support import TINY, long_form, tiny_config, wide_frame

from distdiff import Forecaster, read_series
from distdiff.config import build_config, changed
from distdiff.migrations import migrate
from distdiff.model.resolve import resolve
from distdiff.runtime.ranks import Ranks
from distdiff.sources.demo import synthetic_panel
from distdiff.training.plan import Plan
from distdiff.training.trainer import Trainer

SMALL = {"model": {"width": 8, "feedforward": 8}, "data": {"horizon": 12, "context": 24}}


def trainer_of(panel, *layers):
    config = build_config(SMALL, *layers)
    return Trainer(config, panel, Ranks(config.runtime))


def test_the_papers_epoch_is_every_window_once_in_batches_of_64_whole_ones():
    trainer = trainer_of(synthetic_panel(40_000, 3), {"preset": "paper"})
    plan, windows = trainer.plan, trainer.dataset.train.windows
    assert (plan.batch_rows, plan.epoch_steps) == (192, -(-windows // 64))
    assert plan.epoch_steps > 400
    assert plan.passes == pytest.approx(30, rel=0.01)
    batches = [trainer.stepper.batches(step, torch.arange(192)) for step in range(plan.epoch_steps)]
    origins = torch.cat([batch.origin for batch in batches]).view(-1, 3)
    assert (origins == origins[:, :1]).all()
    assert len(origins[:, 0].unique()) == windows
    assert batches[0].series.tolist() == [0, 1, 2] * 64


def test_whole_windows_of_unequal_series_cover_every_row():
    table = long_form(wide_frame(300)).iloc[100:]
    trainer = trainer_of(read_series(table), {"preset": "paper"})
    slots, seen = torch.arange(trainer.plan.batch_rows), set()
    for step in range(trainer.plan.epoch_steps):
        batch = trainer.stepper.batches(step, slots)
        seen |= set(zip(batch.series.tolist(), batch.origin.tolist(), strict=True))
    assert len(seen) == len(trainer.dataset.train)


def test_a_batch_in_rows_keeps_its_meaning_under_the_papers_preset():
    panel, paper = synthetic_panel(40_000, 3), {"preset": "paper"}
    assert trainer_of(panel, paper, {"training.batch_size": 64}).plan.batch_rows == 64
    assert changed(build_config(paper), {"training.batch_size": 64}).training.batch_windows is None
    of_format_1 = migrate("config", paper | {"format_version": 1}, None)
    old = trainer_of(panel, of_format_1, {"training.batch_size": 100}).plan
    assert (old.batch_rows, old.epoch_steps) == (100, 400)
    assert trainer_of(panel, of_format_1).plan.batch_rows == 448


@pytest.mark.parametrize("kind", ["config", "study"])
def test_the_paper_preset_of_an_older_file_is_still_that_recipe(kind):
    paper = {"preset": "paper"}
    record = paper if kind == "config" else {"train": [{"preset": ["paper"]}]}
    old = migrate(kind, record | {"format_version": 2}, None)
    then, now = (build_config(one, paper) for one in (old.get("settings", old), {}))
    for config, new in ((then, False), (now, True)):
        assert (config.model.zero_gates, config.model.affine_revin) == (new, new)
        assert (config.training.cooldown > 0, config.evaluation.mean == "early") == (new, new)
    assert (then.training.patience, then.pilot.bounded) == (3, True)


@pytest.mark.parametrize(
    ("bounded", "device", "each_whole", "final"),
    [
        (None, "cpu", False, None),
        (None, "cuda", False, (128, 7, 100)),
        (True, "cuda", False, None),
        (False, "cuda", True, None),
    ],
)
def test_the_papers_pilot_keeps_all_series_and_is_whole_only_at_the_end_on_gpus(
    bounded, device, each_whole, final
):
    trainer = trainer_of(synthetic_panel(12_000, 7), {"preset": "paper", "pilot.bounded": bounded})
    plan = Plan.of(trainer.member, trainer.dataset.train, torch.device(device))
    assert (plan.pilot, plan.final_pilot) == (trainer.plan.pilot, final)
    assert (plan.pilot.windows == 128, *plan.pilot[1:]) == (each_whole, 7, 100 if each_whole else 8)


def test_a_batch_is_split_to_fit_the_memory_and_the_step_stays_the_same():
    losses, parts = [], []
    for memory in (1, 256):
        settings = {"preset": "paper", "model.dropout": 0, "runtime.memory_mb": memory}
        stepper = trainer_of(synthetic_panel(300, 60), settings).stepper
        losses.append([stepper(step, 350)[1] for step in range(3)][-1])
        parts.append(len(stepper.passes))
    assert parts[0] > parts[1] == 1
    torch.testing.assert_close(*losses, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("series", "ranks", "scale"), [(100, 8, 8), (100, 64, 20), (3, 8, 1)])
def test_the_large_batch_follows_the_ranks_and_the_data(series, ranks, scale):
    panel = synthetic_panel(1900, series)
    config = build_config(SMALL, {"preset": "large", "training.batch_size": 64})
    resolved = resolve(config, panel, Ranks.alone(torch.device("cpu")), ranks).config
    trainer = Trainer(resolved, panel, Ranks(config.runtime))  # as when resumed on one rank
    assert trainer.plan.batch_rows == 64 * scale
    assert trainer.plan.passes >= 20
    plain = trainer_of(panel, {"preset": "large", "training.batch_size": 64 * scale})
    rates = [one.stepper.optimiser.rates[300].item() for one in (trainer, plain)]
    assert rates[0] == pytest.approx(rates[1] * scale**0.5)


@pytest.mark.slow
def test_a_run_says_its_passes_and_names_the_large_preset_below_one(cli):
    shown = cli("train", "--config", TINY).err
    assert "20 steps of 16 rows, or 0.039 passes" in shown
    assert "--preset large" in shown
    trainer = Trainer(config := tiny_config(), synthetic_panel(99), Ranks(config.runtime))
    assert "large" not in trainer.plan.describe("default")


@pytest.mark.slow
def test_a_weekly_profile_foresees_the_weekend_from_a_days_context():
    frame = wide_frame(168 * 12)
    frame[frame.index.day_of_week >= 5] -= 8
    friday = frame.loc[: pd.Timestamp("2023-03-24 23:00")]
    means = {}
    for weekly in (True, False):
        model = Forecaster(config=TINY, settings={"model.weekly": weekly}).fit(friday)
        forecast = model.predict(friday).query("unique_id == 'a'")["mean"]
        means[weekly] = np.mean(forecast - frame["a"].iloc[len(friday) :][:12].to_numpy())
    assert abs(means[True]) < means[False] / 2
