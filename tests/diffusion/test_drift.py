"""The pilot on denoisers whose drift is known."""

import numpy as np
import pytest
import scipy.signal
import scipy.stats
import torch

from distdiff.config import build_config
from distdiff.data.batch import Batch, History
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.drift import run_pilot
from distdiff.diffusion.grid import Grid
from distdiff.diffusion.processes import Affine
from distdiff.diffusion.reverse import reverse_process
from distdiff.diffusion.uncertainty import mean_over_windows, student_quantile
from distdiff.runtime.ranks import Ranks

HORIZON, WINDOWS, SERIES, STRIDE = 48, 128, 7, 12


class Exact:
    """The exact denoiser of overlapping windows of white noise, and the source of those windows.

    From t = 200 down, it reports its estimates `shift` deviations too high.
    """

    horizon, width, spans = HORIZON, 1, 1 + (WINDOWS - 1) * STRIDE / HORIZON

    def __init__(self, seed, shift=0.0, scale=1.0, **settings):
        self.config, self.shift, self.scale = build_config(settings), shift, scale
        self.grid, self.generator = Grid.of(self.config.diffusion), torch.manual_seed(seed)
        values = torch.randn(SERIES, (WINDOWS - 1) * STRIDE + HORIZON, generator=self.generator)
        self.targets = values.unfold(1, HORIZON, STRIDE).transpose(0, 1).flatten(0, 1)

    def chunks(self, _windows, rows, _samples):
        for some in rows.split(50):
            yield Batch(
                History.of(torch.zeros(len(some), 1), HORIZON), self.targets[some], *[some] * 3
            )

    def condition(self, batch):
        return Condition(torch.zeros(1, 1), torch.full((len(batch.key), 1), self.scale))

    def trajectory(self, batch, samples, steps, condition):
        paired, variance = self.config.evaluation.paired, self.scale**-2

        def noise(_t):
            shape = len(batch.key), samples // (1 + paired), HORIZON
            draw = torch.randn(shape, generator=self.generator)
            return torch.cat([draw, -draw], 1) if paired else draw

        def denoise(noisy, level):
            return noisy * (level.alpha * variance / (level.alpha**2 * variance + level.sigma**2))

        process = Affine(self.config)
        for t, y in reverse_process(denoise, process, condition, noise, self.grid, steps):
            yield t, y * self.scale + self.shift * (t <= 200)

    def pilot(self, samples):
        rows = torch.arange(WINDOWS * SERIES).view(WINDOWS, SERIES)
        return run_pilot(self, self, rows, samples, Ranks.alone(torch.device("cpu")), oracle=False)


@pytest.mark.parametrize("samples", [8, 100])
@pytest.mark.parametrize(("shift", "least", "most"), [(0, 0, 4), (0.15, 36, 40)])
@pytest.mark.slow
def test_the_verdict_tells_drift_from_noise(samples, shift, least, most):
    settings = {"diffusion.sampling_steps": 10, "diffusion.eta": 0}  # it then draws only once
    found = [Exact(seed, shift, **settings).pilot(samples).findings() for seed in range(40)]
    drifting = sum(one["verdict"] == "drifts" for one in found)
    print(f"S = {samples}, shift {shift}: {drifting} of 40 drift")
    assert least <= drifting <= most
    assert np.mean([one["drift"] for one in found]) == pytest.approx(shift**2, abs=0.002)


@pytest.mark.parametrize("scale", [1.0, 4.0])
def test_the_control_has_the_curve_and_t_delta_of_an_exact_denoiser(scale):
    pilot = Exact(0, scale=scale).pilot(8)
    found = pilot.findings()
    assert found["gain"] > 0.02, "stopping seems to help, though nothing drifts"
    assert found["control_gain"] == pytest.approx(found["noise"], rel=0.05)
    assert found["control_t_delta"] == found["t_delta"]
    np.testing.assert_allclose(pilot.control_errors, pilot.errors, atol=0.01)
    np.testing.assert_allclose(pilot.corrected, pilot.corrected[0], atol=0.01)


def test_pairs_of_opposite_noise_leave_no_noise_and_no_false_drift():
    still, shifted = (
        Exact(1, shift, **{"evaluation.paired": True, "evaluation.stop": 420}).pilot(7).findings()
        for shift in (0, 0.15)
    )
    assert (still["samples"], still["stop"], still["verdict"]) == (8, 450, "no clear drift")
    assert abs(still["gain"]) + abs(shifted["noise"]) + abs(shifted["control_gain"]) < 1e-6
    assert shifted["drift_low"] < 0.15**2 < shifted["drift_high"]


@pytest.mark.parametrize("freedom", [1, 2, 5, 30, 300])
def test_students_quantile_agrees_with_scipy(freedom):
    assert student_quantile(freedom) == pytest.approx(scipy.stats.t.ppf(0.975, freedom), rel=1e-4)


@pytest.mark.parametrize(("windows", "stride"), [(2785, 1), (665, 1), (96, 29), (30, 96)])
def test_the_interval_holds_a_known_difference_on_overlapping_windows(windows, stride):
    """Two forecasts of an AR(1) series, one off by 0.3: their MSEs differ by 0.09."""
    horizon, trials = 96, 1000
    noise = np.random.default_rng(0).normal(size=(trials, windows * stride + horizon))
    series = scipy.signal.lfilter([1], [1, -0.8], noise)
    totals = np.pad(((series + 0.3) ** 2 - series**2).cumsum(1), ((0, 0), (1, 0)))
    sums = (totals[:, horizon:] - totals[:, :-horizon])[:, ::stride][:, :windows].T
    spans = 1 + (windows - 1) * stride / horizon
    _, low, high = mean_over_windows(sums, np.full(windows, horizon), spans)
    held = ((low < 0.09) & (high > 0.09)).mean()
    print(f"{windows} windows at stride {stride}: {held:.1%}")
    assert 0.925 < held < 0.975


def test_one_window_gives_no_interval():
    found = mean_over_windows(np.array([[6.0], [0.0]]), np.array([3, 0]), 2)
    assert found.mean == 2
    assert np.isnan([found.low, found.high]).all()
