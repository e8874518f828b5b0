from dataclasses import replace

import numpy as np
import pytest
import scoringrules
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import tiny_config, wide_frame

from distdiff import read_series
from distdiff.calibration.centre import Skill, fit_linear_share
from distdiff.calibration.intervals import at_levels, corrected, fit_corrections, mean_of
from distdiff.calibration.simple import LinearMap
from distdiff.config import changed
from distdiff.data.sources.demo import synthetic_panel
from distdiff.evaluation.held_out import score_test_split
from distdiff.evaluation.joint import joint_scores
from distdiff.evaluation.metrics import INTERVAL_LEVELS, averages, crps, forecast_terms, total
from distdiff.forecasting.marginals import from_samples
from distdiff.model.quantiles import NORMAL_SCORES
from distdiff.runtime.ranks import Ranks
from distdiff.training.trainer import Trainer

NORMAL = torch.tensor(NORMAL_SCORES)
seeds = st.integers(0, 10**6).map(np.random.default_rng)


@given(seeds, st.integers(1, 30))
def test_crps_agrees_with_scoringrules(random, samples):
    members, target = random.normal(size=(6, samples)).round(1), random.normal(size=6)
    ours = crps(torch.tensor(np.sort(members)), torch.tensor(target))
    expected = scoringrules.crps_ensemble(target, members, estimator="nrg")
    np.testing.assert_allclose(ours, expected, atol=1e-12)


@given(seeds, st.integers(1, 30))
def test_streamed_scores_equal_numpys_over_the_observed_values(random, count):
    samples, target = random.normal(size=(7, count, 5)), random.normal(size=(7, 5))
    target[0], target[3, 2] = np.nan, np.nan
    terms = forecast_terms(
        from_samples(torch.tensor(samples), INTERVAL_LEVELS), torch.tensor(target)
    )
    scores = averages(total(terms[:3]) + total(terms[3:]))
    low, high = np.quantile(samples, [0.05, 0.95], axis=1, method="hazen")
    assert scores["mse"] == pytest.approx(np.nanmean((samples.mean(1) - target) ** 2))
    assert scores["mae"] == pytest.approx(np.nanmean(abs(samples.mean(1) - target)))
    assert scores["coverage_90"] == pytest.approx(((low <= target) & (target <= high)).sum() / 29)


def test_any_level_of_a_normal_law_is_exact():
    levels = [0.0001, 0.03, 0.5, 0.62, 0.999]
    quantiles = at_levels(2 + 3 * NORMAL[None], levels)[0]
    np.testing.assert_allclose(quantiles, stats.norm.ppf(levels, 2, 3), atol=1e-4)


@given(seeds)
def test_no_correction_makes_quantiles_cross(random):
    offsets = torch.tensor(np.sort(random.normal(size=(4, 6, len(NORMAL)))))
    knots = corrected(offsets, torch.tensor(random.normal(size=(6, len(NORMAL)))))
    assert (at_levels(knots, np.sort(random.uniform(size=20))).diff() >= -1e-12).all()


def test_corrections_make_intervals_hold_at_every_lead():
    random, leads = np.random.default_rng(0), np.arange(1, 25)
    fitting, later = torch.tensor(random.standard_t(4, (2, 6000, 24)) * np.sqrt(leads)).float()
    offsets = NORMAL.expand(6000, 24, -1) * 0.3
    corrections = fit_corrections(offsets, fitting, torch.arange(6000) / 6000, np.array([6000]))
    low, high = at_levels(corrected(offsets, corrections), [0.05, 0.95]).unbind(-1)
    np.testing.assert_allclose(((low < later) & (later < high)).float().mean(0), 0.9, atol=0.025)


@pytest.mark.parametrize(
    ("spreads", "span", "expected"),
    [([3, 3, 1, 3], 999, 1), ([2, 3, 2, 3], 999, 2), ([0.5] * 4, 999, 0.5), ([3] * 4, 60, 3)],
    ids=["one odd season", "overfitted", "too wide", "short"],
)
def test_validation_changes_the_width_as_far_as_all_its_stretches_agree(spreads, span, expected):
    scales = torch.tensor([1, *spreads]).repeat_interleave(4000)[:, None]
    residual = scales * torch.randn(20_000, 1, generator=torch.Generator().manual_seed(0))
    offsets, progress = NORMAL.expand(20_000, 1, -1), (torch.arange(20_000) - 3999.5) / 16_000
    knots = corrected(offsets[:1], fit_corrections(offsets, residual, progress, np.array([span])))
    assert at_levels(knots, [0.95]).item() == pytest.approx(1.645 * expected, rel=0.06)


@pytest.mark.parametrize("series", [8, 500])
def test_one_validation_outcome_that_all_series_share_neither_shifts_nor_narrows(series):
    noise = torch.randn(8000, 1, generator=torch.Generator().manual_seed(0))
    residual = torch.cat([noise[:4000], 0.5 + 0.05 * noise[4000:]])
    offsets, progress = NORMAL.expand(8000, 1, -1), (torch.arange(8000) - 3999.5) / 4000
    corrections = fit_corrections(offsets, residual, progress, np.full(series, 1.05))
    interval = at_levels(corrected(offsets[:1], corrections), [0.05, 0.5, 0.95]).flatten()
    end = 1.645 * (1 + 2 / (1.05 * series)) ** 0.5
    assert interval.tolist() == pytest.approx([-end, 0, end], abs=0.06)


@pytest.mark.parametrize(("skill", "low", "high"), [(0, 0, 0.05), (0.5, 0.45, 0.6), (1, 0.98, 1)])
def test_trust_follows_the_networks_real_skill(skill, low, high):
    move, noise = torch.randn(2, 400, 10, generator=torch.Generator().manual_seed(1))
    periods, series = torch.arange(400)[:, None].expand(-1, 10), torch.arange(400) % 20
    assert low <= Skill.of(move, skill * move + noise, periods, series).trust() <= high


@pytest.mark.filterwarnings("ignore:Validation holds only")
@pytest.mark.parametrize(("walk", "low", "high"), [(True, 0, 0.1), (False, 0.6, 1)])
@pytest.mark.slow
def test_one_horizon_of_validation_trusts_a_cycle_but_not_a_lucky_walk(walk, low, high):
    """The series move together, so their number is no evidence either."""
    config = tiny_config({"data.horizon": 48, "data.context": 48, "training.epochs": 1})
    frame = wide_frame(500, list("abcdefgh"))
    for seed in range(8):
        random = np.random.default_rng(seed)
        noise = random.normal(size=(500, 1)) + 0.3 * random.normal(size=(500, 8))
        cycle = 2 * np.sin(np.arange(500) * np.pi / 12)[:, None]
        frame[:] = noise.cumsum(0) if walk else noise + cycle
        trainer = Trainer(config, read_series(frame), Ranks(config.runtime))
        trainer.run_epoch()
        assert low <= trainer.finish().calibration.centre.trust <= high


@pytest.mark.parametrize(("variance", "share"), [(1e4, 0), (7, 1 / 8), (3, 1 / 4), (0.1, 1 / 2)])
def test_independent_errors_are_mixed_by_inverse_variance_up_to_a_half(variance, share):
    own, other = torch.randn(2, 2000, 50, generator=torch.Generator().manual_seed(0))
    target = torch.zeros_like(own).index_fill(1, torch.tensor(3), torch.nan)
    assert fit_linear_share(own, other * variance**0.5, target) == share


def test_least_squares_continues_a_sine():
    waves = torch.sin(torch.arange(500)[:, None] + torch.arange(30) / 3) + 5
    forecast = LinearMap.fit(waves[:, :20], waves[:, 20:])(waves[:, :20])
    torch.testing.assert_close(forecast, waves[:, 20:], atol=0.01, rtol=0)


def sum_coverage(model, windows):
    return joint_scores(model.predictor(), windows, model.config.evaluation, 999)[1]["coverage_90"]


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.slow
def test_forecasts_of_an_autoregression_are_near_its_known_law(preset):
    phi, panel = 0.8, synthetic_panel(8000, 6, phi=0.8, cycle=0)
    model = {"width": 32, "feedforward": 64, "dropout": 0}
    training = {"steps_per_epoch": 120, "batch_size": 128, "learning_rate": 0.005}
    settings = {"preset": preset, "data.context": 96, "model": model, "training": training}
    config = tiny_config(settings | {"evaluation": {"samples": 100, "stride": 11}})
    trainer = Trainer(config, panel, Ranks(config.runtime))
    while not trainer.finished:
        trainer.run_epoch()
    trained, dataset = trainer.finish(), trainer.dataset
    scores = score_test_split(trained, dataset, config, trainer.ranks)

    windows, leads = dataset.test.strided(11), np.arange(1, 13)
    batch = windows.gather(torch.arange(len(windows)))
    mean, std = (part[batch.series, None] for part in (dataset.scaler.mean, dataset.scaler.std))
    last, outcome = batch.context[:, -1:].numpy() * std + mean, batch.target.numpy() * std + mean
    spread = np.sqrt((1 - phi ** (2 * leads)) / (1 - phi**2))
    optimum = (scoringrules.crps_normal(outcome, last * phi**leads, spread) / std).mean()
    print(f"{preset}: CRPS {scores['crps'] / optimum:.3f} of the optimum")
    assert scores["crps"] < 1.05 * optimum
    assert 0.87 < scores["coverage_90"] < 0.93
    assert 0.45 < scores["coverage_50"] < 0.55

    held = sum_coverage(trained, windows)
    print(f"{preset}: the sum's 90% interval holds {held:.1%}")
    assert 0.85 < held < 0.95
    independent = replace(
        trained, calibration=replace(trained.calibration, noise_share=-1.0, factors=None)
    )
    assert sum_coverage(independent, dataset.test.strided(55)) < 0.7

    early = changed(config, {"evaluation.sampler": "early"})
    early_scores = score_test_split(trained, dataset, early, trainer.ranks)
    assert early_scores["coverage_90"] < 0.6
    assert scores["mse"] < early_scores["mse"] * 1.005


def test_the_mean_of_the_quantiles_is_that_of_a_lognormal_law():
    assert mean_of((0.5 * NORMAL).exp()).item() == pytest.approx(np.exp(0.125), rel=0.015)
