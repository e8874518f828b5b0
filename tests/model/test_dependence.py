"""The law of paths and of scenarios, against Gaussian processes whose errors are known exactly."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.stats import norm

from distdiff.forecast.planning.scenario import Scenario
from distdiff.model.calibration.dependence import GaussianCopula, fit_copula
from distdiff.model.calibration.intervals import at_scores, score_range, scores_of
from distdiff.networks.quantiles import NORMAL_SCORES

HORIZON, ORIGINS = 24, 40


def response(phi):
    """[lead, surprise] of an autoregression, with each lead's error scaled to a variance of 1."""
    lags = np.arange(HORIZON)[:, None] - np.arange(HORIZON)
    weights = np.where(lags >= 0, float(phi) ** lags.clip(0), 0)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def law(surprises, phi, network=None):
    """From [series, steps] surprises. The network's paths are right unless it has another phi."""
    errors = surprises.reshape(len(surprises), -1, HORIZON) @ response(phi).T
    noise = np.random.default_rng(1).normal(size=(len(surprises), 64, HORIZON))
    paths = noise @ response(phi if network is None else network).T
    return fit_copula(torch.tensor(errors).float(), torch.tensor(paths).float())


def white(series, seed=0):
    return np.random.default_rng(seed).normal(size=(series, ORIGINS * HORIZON))


def covariance(found, one, other):
    own = found.private[one].T @ found.private[one] * (one == other)
    return (found.shared[one].T @ found.shared[other] + own).numpy()


@pytest.mark.parametrize("network", [None, 0.5])
@pytest.mark.parametrize("phi", [0, 0.9, 1])
def test_sums_and_steps_vary_as_the_process_does_whatever_the_network_says(phi, network):
    found, true = law(white(16), phi, network), response(phi) @ response(phi).T
    np.testing.assert_allclose(found.deviation, 1, atol=1e-3)
    mean = np.mean([covariance(found, row, row) for row in range(16)], 0)
    assert mean.sum() ** 0.5 == pytest.approx(true.sum() ** 0.5, rel=0.15)
    if network is None:
        assert (1 - np.diag(mean, 1)).mean() == pytest.approx(
            (1 - np.diag(true, 1)).mean(), rel=0.15
        )


@pytest.mark.parametrize("lag", [0, 1, 6, 11])
def test_a_series_that_repeats_another_does_so_in_its_paths(lag):
    leader, other = np.random.default_rng(0).normal(size=(2, ORIGINS * HORIZON + lag))
    found = law(np.stack([leader[lag:], leader[: len(leader) - lag], other[lag:]]), 0.9)
    true = response(0.9) @ np.eye(HORIZON, k=lag) @ response(0.9).T
    np.testing.assert_allclose(covariance(found, 0, 1), true, atol=0.17)
    assert covariance(found, 0, 1)[12, 12 + lag] == pytest.approx(true[12, 12 + lag], abs=0.1)
    assert np.abs(covariance(found, 0, 2)).max() < 0.35


def test_fewer_errors_lead_smoothly_to_the_networks_own_independent_paths():
    ties = []
    for steps in (0, 4, 16, 64, 960):
        twins = white(1).repeat(2, 0).reshape(2, -1, HORIZON)
        twins.reshape(2, -1)[:, : twins[0].size - steps] = np.nan
        paths = np.random.default_rng(1).normal(size=(2, 4000, HORIZON)) @ response(0.5).T
        found = fit_copula(torch.tensor(twins).float(), torch.tensor(paths).float())
        np.testing.assert_allclose(found.deviation, 1, atol=1e-3)
        ties.append(np.diag(covariance(found, 0, 1)).mean())
        if not steps:
            true = response(0.5) @ response(0.5).T
            np.testing.assert_allclose(covariance(found, 0, 0), true, atol=0.06)
    assert ties == sorted(ties)
    assert ties[0] == 0
    assert 0.3 < ties[2] < 0.7 < 0.99 < ties[-1]


@pytest.mark.parametrize(("origins", "horizon"), [(1, 1), (3, 2), (5, 33), (40, 24)])
def test_draws_from_the_factors_are_those_of_the_matrices(origins, horizon):
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    found = fit_copula(normal(3, origins, horizon).cumsum(2), normal(3, 64, horizon))
    dense = GaussianCopula(found.mean, found.shared, found.private)
    noise = normal(7, dense.lags), normal(3, 7, horizon)
    assert found.lags == dense.lags
    torch.testing.assert_close(found.draw(*noise), dense.draw(*noise), atol=1e-4, rtol=0)


def under(found, scores):
    scores = torch.tensor(scores).float()
    given = ~scores.isnan()
    columns, leads = found.shared.mT[given].T, given.nonzero()[:, 1]
    return Scenario.of(columns, scores[given], leads, scores.shape[1]).applied(found, scores)


@pytest.mark.parametrize("leads", [range(6), [23], [3, 10, 11], range(HORIZON)], ids=str)
@pytest.mark.parametrize("phi", [0.6, 1])
def test_a_scenario_has_the_mean_and_deviation_of_the_closed_form(phi, leads):
    tie, leads = np.array([[1, 0.9], [0.9, 1]]), list(leads)
    found = law(np.linalg.cholesky(tie) @ white(2), phi)
    scores = np.full((2, HORIZON), np.nan)
    scores[0, leads] = 1.5
    joint = np.kron(tie, response(phi) @ response(phi).T)
    gain = np.linalg.solve(joint[np.ix_(leads, leads)], joint[leads])
    mean, variance = scores[0, leads] @ gain, np.diag(joint - joint[leads].T @ gain).clip(0)
    found = under(found, scores)
    np.testing.assert_allclose(found.mean[0, leads], 1.5, atol=1e-3)
    assert np.abs(found.mean.flatten().numpy() - mean).mean() < 0.15
    assert np.abs(found.deviation.flatten().numpy() - variance**0.5).mean() < 0.06


def test_thousands_of_unrelated_values_leave_a_series_as_it_was():
    scores = np.random.default_rng(2).normal(size=(110, HORIZON))
    scores[:10] = np.nan
    found = under(law(white(110), 0.9), scores)
    assert found.mean[:10].abs().mean() < 0.1
    assert found.deviation[:10].mean() > 0.97


def test_scores_invert_the_quantiles_and_split_the_probability_of_a_floor():
    grid = torch.tensor(NORMAL_SCORES)
    scores = torch.tensor([-9.0, -1, 0.3, 2.4, 12])
    skewed = grid.exp().expand(5, -1)
    values = at_scores(skewed, scores[:, None])[:, 0]
    torch.testing.assert_close(scores_of(skewed, values), scores, atol=1e-4, rtol=0)
    half_zero = grid.clamp(min=0).expand(3, -1)
    least, most = score_range(half_zero, values := torch.tensor([-1.0, 0, torch.nan]))
    assert [least[:2].tolist(), most[:2].tolist()] == [[-np.inf] * 2, [-np.inf, 0]]
    assert scores_of(half_zero, values)[1] == pytest.approx(norm.ppf(0.25))
    assert scores_of(half_zero, values)[2].isnan()
