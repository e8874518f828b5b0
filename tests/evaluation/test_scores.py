import numpy as np
import pytest
import scoringrules
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import model_of, tiny_config

from distdiff.config import changed
from distdiff.evaluation.held_out import score_test_split
from distdiff.evaluation.joint import joint_scores
from distdiff.evaluation.metrics import INTERVAL_LEVELS, averages, crps, forecast_terms, total
from distdiff.model.calibration.dependence import GaussianCopula
from distdiff.model.marginals import from_samples
from distdiff.runtime.ranks import Ranks
from distdiff.sources.demo import synthetic_panel
from distdiff.training.trainer import Trainer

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


def independent_leads(errors, paths):
    rows, _, horizon = errors.shape
    return GaussianCopula(
        0 * paths[:, 0], 0 * paths[:, :1], torch.eye(horizon).expand(rows, -1, -1)
    )


def sum_coverage(model, windows):
    return joint_scores(model, windows, Ranks.alone(model.device))[1]["coverage_90"]


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.slow
def test_forecasts_of_an_autoregression_are_near_its_known_law(preset, monkeypatch):
    phi, panel = 0.8, synthetic_panel(8000, 6, phi=0.8, cycle=0)
    model = {"width": 32, "feedforward": 64, "dropout": 0}
    training = {"steps_per_epoch": 120, "batch_size": 128, "learning_rate": 0.005}
    settings = {"preset": preset, "data.context": 96, "model": model, "training": training}
    config = tiny_config(settings | {"evaluation": {"samples": 100, "stride": 11}})
    trainer = Trainer(config, panel, Ranks(config.runtime))
    while not trainer.finished:
        trainer.run_epoch()
    trained, dataset = model_of(trainer), trainer.dataset
    scores = score_test_split(trained.with_config(config), dataset, trainer.ranks)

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
    monkeypatch.setattr("distdiff.model.paths.fit_copula", independent_leads)
    assert sum_coverage(trained, dataset.test.strided(55)) < 0.7

    early = changed(config, {"evaluation.sampler": "early"})
    early_scores = score_test_split(trained.with_config(early), dataset, trainer.ranks)
    assert early_scores["coverage_90"] < 0.6
    assert scores["mse"] < early_scores["mse"] * 1.005
