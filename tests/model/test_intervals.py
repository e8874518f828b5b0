import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from distdiff.model.calibration.intervals import at_levels, corrected, fit_corrections, mean_of
from distdiff.networks.quantiles import NORMAL_SCORES

NORMAL = torch.tensor(NORMAL_SCORES)


seeds = st.integers(0, 10**6).map(np.random.default_rng)


def of_one_series(offsets, residual, *rest):
    return fit_corrections(offsets, residual, torch.zeros(len(offsets), dtype=torch.long), *rest)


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
    corrections = of_one_series(offsets, fitting, torch.arange(6000) / 6000, np.array([6000]))
    low, high = at_levels(corrected(offsets, corrections), [0.05, 0.95]).unbind(-1)
    np.testing.assert_allclose(((low < later) & (later < high)).float().mean(0), 0.9, atol=0.025)


@pytest.mark.parametrize(
    ("spreads", "span", "expected"),
    [([3, 3, 1, 3], 999, 1), ([2, 3, 2, 3], 999, 1.8), ([0.5] * 4, 999, 0.6), ([3] * 4, 60, 2)],
    ids=["one odd season", "overfitted", "too wide", "short"],
)
def test_validation_changes_the_width_as_far_as_all_its_parts_agree(spreads, span, expected):
    scales = torch.tensor([1, *spreads]).repeat_interleave(4000)[:, None]
    residual = scales * torch.randn(20_000, 1, generator=torch.Generator().manual_seed(0))
    offsets, progress = NORMAL.expand(20_000, 1, -1), (torch.arange(20_000) - 3999.5) / 16_000
    knots = corrected(offsets[:1], of_one_series(offsets, residual, progress, np.array([span])))
    assert at_levels(knots, [0.95]).item() == pytest.approx(1.645 * expected, rel=0.06)


@pytest.mark.parametrize("series", [8, 500])
def test_one_validation_outcome_that_all_series_share_shifts_nothing_and_few_add_a_margin(series):
    noise = torch.randn(8000, 1, generator=torch.Generator().manual_seed(0))
    residual = torch.cat([noise[:4000], 1.645 + 0.001 * noise[4000:]])
    offsets, progress = NORMAL.expand(8000, 1, -1), (torch.arange(8000) - 3999.5) / 4000
    corrections = of_one_series(offsets, residual, progress, np.full(series, 1.05))
    interval = at_levels(corrected(offsets[:1], corrections), [0.05, 0.5, 0.95]).flatten()
    end = 1.645 * (1 + 2 / (1.05 * series)) ** 0.5
    assert interval.tolist() == pytest.approx([-end, 0, end], abs=0.06)


def test_the_mean_of_the_quantiles_is_that_of_a_lognormal_law():
    assert mean_of((0.5 * NORMAL).exp()).item() == pytest.approx(np.exp(0.125), rel=0.015)
