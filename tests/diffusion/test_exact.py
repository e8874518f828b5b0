"""With the exact denoiser of a known law, every pairing of parts must sample that law."""

from itertools import pairwise

import pytest
import torch
from scipy import stats

from distdiff.config import build_config
from distdiff.diffusion.grid import FULL, Grid
from distdiff.diffusion.processes import PROCESSES
from distdiff.diffusion.reverse import reverse_process

SAMPLES = 4000
PREDICTIONS = pytest.mark.parametrize("prediction", ["clean", "noise", "velocity"])
EACH_PROCESS = pytest.mark.parametrize("process", ["vp", "flow"])
GAUSSIAN, TWO_MODES = (
    ([1.0], [0.5], 0.6),
    ([0.3, 0.7], [-1.0, 0.8], 0.25),
)  # shares, means, deviation


def exact_output(law, process, prediction, noisy, level):
    """The posterior mean of a mixture of normal laws, in the form of that prediction."""
    shares, means, deviation = map(torch.tensor, law)
    y, alpha, sigma = (part[..., None] for part in (noisy, level.alpha, level.sigma))
    variance = (alpha * deviation) ** 2 + sigma**2
    chances = (shares.log() - (y - alpha * means) ** 2 / (2 * variance)).softmax(-1)
    clean = (chances * (means + alpha * deviation**2 / variance * (y - alpha * means))).sum(-1)
    noise = (noisy - level.alpha * clean) / level.sigma
    velocity = noise - clean if process == "flow" else level.alpha * noise - level.sigma * clean
    return {"clean": clean, "noise": noise, "velocity": velocity}[prediction]


def sample(law, process, prediction, **settings):
    config = build_config({"diffusion": {"process": process, "prediction": prediction} | settings})
    grid, even = (
        Grid.of(config.diffusion),
        torch.special.ndtri((torch.arange(SAMPLES) + 0.5) / SAMPLES),
    )

    def noise(t):
        return even[torch.randperm(SAMPLES, generator=torch.Generator().manual_seed(t))][None, None]

    def network(noisy, level):
        return exact_output(law, process, prediction, noisy, level)

    forward = PROCESSES[process](config)
    *_, (_, last) = reverse_process(network, forward, None, noise, grid, grid.down_to(FULL))
    return last.flatten().numpy()


@EACH_PROCESS
@PREDICTIONS
@pytest.mark.parametrize(("method", "eta"), [("ddim", 0), ("ddim", 0.5), ("ddpm", 1), ("dpm", 1)])
@pytest.mark.parametrize("spacing", ["time", "snr"])
@pytest.mark.parametrize("law", [GAUSSIAN, TWO_MODES], ids=["Gaussian", "two modes"])
def test_every_pairing_converges_to_the_law(law, process, prediction, method, eta, spacing):
    shares, means, deviation = law

    def distance(steps):
        settings = {"method": method, "eta": eta, "spacing": spacing, "sampling_steps": steps}
        drawn = sample(law, process, prediction, **settings)
        parts = list(zip(shares, means, strict=True))
        return stats.kstest(
            drawn, lambda x: sum(w * stats.norm.cdf(x, m, deviation) for w, m in parts)
        )[0]

    assert distance(300) < 0.03 < distance(3)  # 4,000 true draws exceed 0.03 once in 700 times


@EACH_PROCESS
@PREDICTIONS
@pytest.mark.parametrize("deviation", [1, 0.3, 0.1])
def test_ten_steps_of_dpm_even_in_snr_give_the_true_deviation(process, prediction, deviation):
    settings = {"method": "dpm", "spacing": "snr", "sampling_steps": 10}
    drawn = sample(([1.0], [0.0], deviation), process, prediction, **settings)
    assert drawn.std() == pytest.approx(deviation, rel=0.05)


def test_the_papers_sampler_is_too_narrow_by_the_amount_that_follows_in_closed_form():
    """All is linear for a normal law, so its variance can be carried from step to step."""
    grid, variance = Grid.of(build_config().diffusion), 1.0
    bars = [grid.levels[t].alpha ** 2 for t in grid.steps]
    for now, then in pairwise(bars):
        variance = now / then * variance + (1 - then) / (1 - now) * (1 - now / then)
    expected = (bars[-1] * variance) ** 0.5
    assert expected == pytest.approx(0.72, abs=0.01)
    assert sample(([1.0], [0.0], 1.0), "vp", "clean").std() == pytest.approx(expected, rel=0.03)


@EACH_PROCESS
@PREDICTIONS
def test_the_estimate_inverts_the_target_at_every_step_that_is_used(process, prediction):
    config = build_config({"diffusion": {"process": process, "prediction": prediction}})
    forward, grid = PROCESSES[process](config), Grid.of(config.diffusion)
    level = forward.level(torch.arange(1, grid.highest + 1))
    clean, noise = torch.randn(2, grid.highest, 1, 4, generator=torch.Generator().manual_seed(0))
    noisy, wanted = (part(clean, noise, level, None) for part in (forward.noise, forward.target))
    torch.testing.assert_close(
        forward.estimate(noisy, wanted, level, None), clean, atol=1e-4, rtol=0
    )
    assert (grid.steps[0], len(grid.steps)) == (grid.highest, 20)
    assert (grid.highest < 1000) == (prediction == "noise")
