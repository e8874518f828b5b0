import numpy as np
import pytest
import torch
from diffusers import DDIMScheduler, DDPMScheduler, DPMSolverMultistepScheduler
from hypothesis import given
from hypothesis import strategies as st

from distdiff.config import Config
from distdiff.config.schema import DiffusionConfig
from distdiff.diffusion.breakpoints import breakpoints, candidates, median_step
from distdiff.diffusion.grid import Grid
from distdiff.diffusion.losses import paper_loss
from distdiff.diffusion.processes import PROCESSES
from distdiff.diffusion.reverse import reverse_process
from distdiff.diffusion.schedules import alpha_bar
from distdiff.diffusion.timesteps import draw_timesteps
from distdiff.runtime import keyed

THEIR_NAMES = {
    "linear": "linear",
    "quadratic": "scaled_linear",
    "cosine": "squaredcos_cap_v2",
    "sigmoid": "sigmoid",
}
PAPER = Grid.of(DiffusionConfig())


@pytest.mark.parametrize("name", THEIR_NAMES)
@pytest.mark.parametrize("steps", [20, 1000])
def test_schedules_agree_with_diffusers(name, steps):
    ours = alpha_bar(DiffusionConfig(schedule=name, steps=steps, beta_end=0.02))
    theirs = DDPMScheduler(steps, 0.0001, 0.02, THEIR_NAMES[name]).alphas_cumprod
    np.testing.assert_allclose(ours[1:], theirs, rtol=1e-3)


@pytest.mark.parametrize("prediction", ["clean", "noise", "velocity"])
@pytest.mark.parametrize(
    ("method", "eta", "count"),
    [
        *(("ddim", 0, 20), ("ddim", 0.5, 10), ("ddim", 1, 20)),
        *(("ddpm", 1, 100), ("ddpm", 1, 20), ("dpm", 1, 20)),
    ],
)
def test_the_reverse_process_agrees_with_diffusers(method, eta, count, prediction):
    config = DiffusionConfig(
        steps=100, prediction=prediction, method=method, eta=eta, sampling_steps=count
    )
    grid, process = Grid.of(config), PROCESSES["vp"](Config(diffusion=config))
    kind = {"ddim": DDIMScheduler, "ddpm": DDPMScheduler, "dpm": DPMSolverMultistepScheduler}[
        method
    ]
    options = {"lower_order_final": False} if method == "dpm" else {"clip_sample": False}
    name = {"clean": "sample", "noise": "epsilon", "velocity": "v_prediction"}[prediction]
    theirs = kind(100, 0.0001, 0.1, prediction_type=name, timestep_spacing="trailing", **options)
    theirs.set_timesteps(count)
    assert grid.steps == tuple((theirs.timesteps + 1).tolist())
    states = []

    def network(state, level):
        states.append(state)
        return torch.tanh(state + level.t / 100)

    def draw(t):
        return torch.randn(3, 1, 5, generator=torch.Generator().manual_seed(t))

    state = draw(100)
    for t, _ in reverse_process(network, process, None, draw, grid, grid.steps):
        torch.testing.assert_close(states[-1], state, atol=1e-4, rtol=1e-4)
        options = {"generator": torch.Generator().manual_seed(t - 100 // count)}
        options |= {"eta": eta} if method == "ddim" else {}
        state = theirs.step(torch.tanh(state + t / 100), t - 1, state, **options).prev_sample


def test_the_papers_grid_has_its_sixteen_candidates_and_skips_pure_noise():
    assert PAPER.steps == tuple(range(1000, 0, -50))
    assert [PAPER.steps[i] for i in candidates(20)] == list(range(900, 100, -50))
    assert PAPER.down_to(350) == (450, 400, 350)
    assert len(PAPER.down_to(350, skip=False)) == 14
    assert PAPER.down_to(600) == (600,)


@given(st.integers(1, 300), st.sampled_from(["vp", "flow"]), st.data())
def test_a_grid_even_in_snr_descends_without_repeats(steps, process, data):
    count = data.draw(st.integers(1, steps))
    config = DiffusionConfig(steps=steps, sampling_steps=count, spacing="snr", process=process)
    grid = Grid.of(config).steps
    assert list(grid) == sorted(set(grid), reverse=True)
    assert (len(grid), grid[0] <= steps, grid[-1] >= 1) == (count, True, True)


def test_a_stop_that_is_off_the_grid_takes_the_last_step_above_it():
    assert [PAPER.down_to(stop) for stop in (380, 620, 1001)] == [(450, 400), (650,), (1000,)]


@given(st.integers(1, 300), st.data())
def test_any_grid_descends_from_t_without_repeats(steps, data):
    count = data.draw(st.integers(1, steps))
    grid = Grid.of(DiffusionConfig(steps=steps, sampling_steps=count)).steps
    assert (len(set(grid)), grid[0]) == (count, steps)
    assert list(grid) == sorted(grid, reverse=True)
    assert grid[-1] >= 1


@given(st.integers(0, 10**6))
def test_the_breakpoint_agrees_with_a_brute_force_fit(seed):
    curve, grid = np.random.default_rng(seed).normal(size=20).cumsum(), np.array(PAPER.steps)

    def error(step):
        parts = (grid >= step, grid < step)
        return sum(
            np.square(np.polyval(np.polyfit(grid[p], curve[p], 1), grid[p]) - curve[p]).sum()
            for p in parts
        )

    assert breakpoints(PAPER.steps, torch.tensor(curve)[None]) == min(
        range(150, 901, 50), key=error
    )


def test_the_median_of_an_even_count_stays_on_the_grid():
    assert median_step(torch.tensor([300, 400, 350, 300])) == 350


@pytest.mark.parametrize(("t_delta", "p"), [(4, 0.9), (10, 0.5), (4, None), (1, 0.9)])
def test_timesteps_follow_the_bernoulli_density(t_delta, p):
    t = draw_timesteps(keyed.uniform(torch.arange(100_000), 1, 2), 10, torch.tensor([t_delta]), p)
    expected = np.full(10, 0.1)
    if p and t_delta > 1:
        expected = np.where(
            np.arange(1, 11) >= t_delta, p / (11 - t_delta), (1 - p) / (t_delta - 1)
        )
    np.testing.assert_allclose(torch.bincount(t).numpy() / len(t), [0, *expected], atol=0.005)


def test_the_loss_is_l1_plus_the_spectrum():
    error = np.random.default_rng(0).normal(size=(4, 15)).astype(np.float32)
    l1 = np.abs(error).mean(1)
    expected = {
        "none": l1,
        "squared": l1 + np.square(error).mean(1),  # Parseval
        "magnitude": l1 + np.abs(np.fft.fft(error)).mean(1) / 15**0.5,
    }
    for fourier, value in expected.items():
        loss = paper_loss(torch.tensor(error), torch.zeros(4, 15), fourier)
        np.testing.assert_allclose(loss, value, rtol=1e-5)


def test_lead_decay_is_a_weighted_mean_of_the_absolute_errors():
    error = np.random.default_rng(0).normal(size=(4, 15)).astype(np.float32)
    loss = paper_loss(torch.tensor(error), torch.zeros(4, 15), "none", 0.5)
    expected = np.average(np.abs(error), axis=1, weights=1 / np.sqrt(np.arange(1, 16)))
    np.testing.assert_allclose(loss, expected, rtol=1e-5)


def test_missing_targets_give_no_loss_and_no_gradient():
    estimate = torch.ones(2, 4, requires_grad=True)
    target = torch.tensor([[3, torch.nan, 3, 3], [torch.nan] * 4])
    loss = paper_loss(estimate, target, "squared")
    loss.sum().backward()
    torch.testing.assert_close(loss, torch.tensor([2.0 + 4.0, 0.0]))
    assert torch.equal(estimate.grad == 0, target.isnan())
