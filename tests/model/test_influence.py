"""What one series does must not spoil the forecasts of the others."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import fit, of

from distdiff import Forecaster
from distdiff.model.calibration.intervals import corrected, fit_corrections
from distdiff.networks.quantiles import NORMAL_SCORES

pytestmark = pytest.mark.filterwarnings("ignore::distdiff.DistdiffWarning")
NORMAL = torch.tensor(NORMAL_SCORES)
CHANGES = {
    "jump": lambda y: 1000 * y,
    "shift": lambda y: y + 15,
    "spike": lambda y: np.append(1e6, y[1:]),
    "rough": lambda y: y + np.random.default_rng(1).normal(0, 6, len(y)),
    "flat": lambda y: 0 * y + 50,
}


def shops(count, length, seed, change=None):
    """The last one changes from the validation period on."""
    week = 50 + 10 * np.sin(np.arange(length) * 2 * np.pi / 7)
    values = week[:, None] + np.random.default_rng(seed).normal(0, 2, (length, count))
    if change:
        values[int(0.72 * length) :, -1] = CHANGES[change](values[int(0.72 * length) :, -1])
    return pd.DataFrame(values, pd.date_range("2022", periods=length)).add_prefix("s")


def widths(model, data, **options):
    table = of(model.predict(data, [0.01, 0.1, 0.25, 0.75, 0.9, 0.99], **options), "s0")
    means = table.iloc[:, 3:].mean().to_numpy()
    return means[:2:-1] - means[:3]


@settings(max_examples=12)
@given(*map(st.sampled_from, ([2, 3, 8], [300, 700], list(CHANGES))), st.integers(0, 99))
@pytest.mark.slow
def test_what_one_series_does_in_validation_moves_anothers_intervals_by_under_a_fifth(
    count, length, change, seed
):
    tables = shops(count, length, seed), shops(count, length, seed, change)
    before, after = (widths(Forecaster(7, max_steps=4).fit(one), one) for one in tables)
    np.testing.assert_allclose(after, before, rtol=0.2)


@given(
    st.sampled_from([2, 3, 10, 40]),
    st.sampled_from([0, 0.3, 2, 10, 1e4]),
    st.sampled_from([0.03, 0.3, 1]),
    st.sampled_from([0, 3, 1000]),
    st.integers(0, 99),
)
def test_no_series_dominates_the_corrections(count, factor, share, bias, seed):
    random, rows = np.random.default_rng(seed), 4000
    series, progress = torch.arange(rows) % count, (torch.arange(rows) - 999.5) / 3000
    residual = 1.3 * torch.tensor(random.normal(size=(rows, 2))).float()
    odd = (series == 0) & (progress > 0) & torch.tensor(random.random(rows) < share)
    offsets, spans = NORMAL.expand(rows, 2, -1), np.full(count, 50)
    before, after = (
        corrected(offsets[0], fit_corrections(offsets, one, series, progress, spans))
        for one in (residual, residual.where(~odd[:, None], residual * factor + bias))
    )
    np.testing.assert_allclose(after[:, 5:], before[:, 5:], rtol=0.2)


@pytest.mark.parametrize("change", ["jump", "spike"])
def test_a_network_from_scratch_and_its_ridge_keep_a_steady_shops_mean(change):
    own = {"data.horizon": 7, "data.context": 28, "training.steps_per_epoch": 40}
    tables = shops(4, 700, 0), shops(4, 700, 0, change)
    before, after = (of(fit(one, **own).predict(one), "s0")["mean"] for one in tables)
    np.testing.assert_allclose(after, before, atol=2)


def test_tracking_follows_each_series_own_misses(prior):
    calm, wild = shops(2, 900, 0), shops(2, 900, 0)
    wild.iloc[-200:, 1] += np.random.default_rng(1).standard_cauchy(200) * np.arange(200)
    np.testing.assert_allclose(*(widths(prior, one, track=True) for one in (calm, wild)), rtol=1e-4)
