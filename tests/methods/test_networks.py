from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scoringrules
import torch
from support import tiny_config

from benchmarks.literal import literal_paths
from distdiff.config import build_config
from distdiff.diffusion.drift import run_pilot
from distdiff.diffusion.grid import FULL
from distdiff.evaluation.metrics import INTERVAL_LEVELS, forecast_terms
from distdiff.methods.base import clean_future
from distdiff.methods.building import build_method
from distdiff.methods.cost import sampling_bytes
from distdiff.methods.simple import Naive, Ridge
from distdiff.model.alignment import build_dataset
from distdiff.model.calibration.dependence import fit_copula
from distdiff.model.ensemble import Ensemble
from distdiff.model.member import Member
from distdiff.model.model import Model
from distdiff.model.paths import draw_paths, path_chunk_size
from distdiff.networks.attention import attend, fused_attention
from distdiff.networks.dropout import Dropout
from distdiff.networks.layers import asinh
from distdiff.networks.profile import profile_gain
from distdiff.networks.quantiles import LEVELS, pinball_loss
from distdiff.runtime.ranks import Ranks
from distdiff.sources.demo import synthetic_panel
from distdiff.training.batches import Passes
from distdiff.training.step import TrainingLoss

PRESETS = pytest.mark.parametrize("preset", ["default", "paper"])
DEVICES = ["meta", pytest.param("cuda", marks=pytest.mark.gpu)]


class Drifting(Member):
    """Estimates that are steady down to each row's kink, and then jump and run away."""

    def __init__(self, member, kinks):
        vars(self).update(vars(member), kinks=kinks)

    def trajectory(self, batch, samples, steps, condition=None):
        for t in steps:
            value = t / 1e4 + (t < self.kinks) * (1 + (self.kinks - t) / 100)
            yield t, value[:, None, None].expand(-1, samples, batch.history.horizon)


@cache
def wide_panel():
    return synthetic_panel(3000, 64)


def parts(settings, device="cpu"):
    """An untrained network with no weight at zero, so that every path through it matters."""
    dataset = build_dataset(synthetic_panel(300), tiny_config(settings), torch.device(device))
    network = build_method(dataset.config, 4, 24)
    generator = torch.Generator().manual_seed(0)
    for parameter in network.parameters():
        parameter.data += 0.1 * torch.randn(parameter.shape, generator=generator)
    sampling_bytes(network, 1)  # it is measured on a copy, which `meta` could not give
    return dataset, Member(network.to(device), dataset.config)


@PRESETS
@pytest.mark.parametrize("stop", [1, 350])
def test_the_fast_sampler_agrees_with_the_literal_loop(preset, stop):
    dataset, member = parts({"preset": preset, "data.horizon": 13, "data.context": 25})
    batch = dataset.test.gather(dataset.test.evenly_spaced(6))
    literal = literal_paths(member, batch, 5, stop=stop)
    assert literal.std(1).mean() > 0.001
    torch.testing.assert_close(member.paths(batch, 5, stop=stop), literal, atol=0.05, rtol=0)
    *_, (_, unskipped) = member.trajectory(batch, 5, member.grid.down_to(stop, skip=False))
    torch.testing.assert_close(unskipped, literal, atol=1e-5, rtol=0)


@PRESETS
def test_a_rows_samples_do_not_depend_on_its_batch(preset):
    dataset, member = parts({"preset": preset})
    rows = dataset.test.evenly_spaced(6)
    together = member.paths(dataset.test.gather(rows), 3, stop=FULL)
    alone = torch.cat([member.paths(dataset.test.gather(row[None]), 3, stop=FULL) for row in rows])
    torch.testing.assert_close(together, alone, atol=1e-5, rtol=0)


def test_the_papers_network_follows_a_shift_and_scale_of_its_context():
    dataset, member = parts({"preset": "paper"})
    batch = dataset.test.gather(dataset.test.evenly_spaced(3))
    moved = member.paths(batch.with_history(context=5 * batch.context + 7), 2, stop=FULL)
    torch.testing.assert_close(moved, 5 * member.paths(batch, 2, stop=FULL) + 7, atol=1e-3, rtol=0)


@pytest.mark.parametrize("zero_gates", [True, False])
def test_a_block_starts_as_the_identity_if_its_gates_start_at_zero(zero_gates):
    config = tiny_config({"model.zero_gates": zero_gates, "model.dropout": 0})
    block, width = build_method(config, 4, 24).decoder[0], config.model.width
    x, memory = torch.randn(2, 3, 5, width, generator=torch.Generator().manual_seed(0))
    assert torch.equal(block(x, x[:, 0], memory), x) == zero_gates


def test_affine_revin_is_the_published_map_and_its_inverse():
    dataset, member = parts({"preset": "paper"})
    batch, network = dataset.test.gather(dataset.test.evenly_spaced(4)), member.method
    log_gain, shift = network.affine.terms[batch.history.identity].detach().T[..., None]
    assert len(shift.unique()) > 1
    mean, variance = batch.context.mean(1, True), batch.context.var(1, correction=0, keepdim=True)
    expected = log_gain.exp() * (batch.target - mean) / (variance + 1e-5).sqrt() + shift
    condition = network.condition(batch.history)
    torch.testing.assert_close(clean_future(batch.target, condition)[:, 0], expected)
    torch.testing.assert_close(condition.restore(expected[:, None])[:, 0], batch.target)


def test_the_papers_point_forecast_is_the_mean_of_30_early_stopped_samples():
    dataset, member = parts({"preset": "paper"})
    batch = dataset.test.gather(torch.arange(3))
    ensemble = Ensemble((replace(member, t_delta=300, steps=1),))
    predictor = Model(dataset.config, ensemble).as_scored
    found, centred = (p.forecast(batch, [0.9]) for p in (predictor, predictor.under(mean="centre")))
    torch.testing.assert_close(found.mean, member.paths(batch, 30, stop=300).mean(1))
    assert not torch.allclose(found.mean, centred.mean, atol=1e-3)
    assert torch.equal(found.quantiles, centred.quantiles)


def test_per_instance_stopping_returns_each_row_at_its_own_kink():
    dataset, member = parts({"preset": "paper"})
    kinks = torch.tensor([200, 750, 400])
    chosen = Drifting(member, kinks).per_instance(dataset.test.gather(torch.arange(3)), 2)
    torch.testing.assert_close(chosen[:, 0, 0], kinks / 1e4)


def test_the_pilot_finds_each_windows_kink_and_takes_their_median():
    dataset, member = parts({"preset": "paper"})
    kinks, rows = torch.tensor([200, 750, 400, 350, 800]), torch.arange(5)[:, None]
    ranks = Ranks(dataset.config.runtime)
    pilot = run_pilot(Drifting(member, kinks), dataset.test, rows, 2, ranks, oracle=False)
    assert (pilot.breakpoints.tolist(), pilot.t_delta) == (kinks.tolist(), 400)
    target = dataset.test.gather(rows[:, 0]).target
    assert pilot.errors[0] == pytest.approx((target - 0.1).square().mean().item(), rel=1e-4)


@PRESETS
@pytest.mark.parametrize("device", DEVICES)
def test_training_and_sampling_stay_on_the_device(preset, device):
    """`meta` raises on any stray CPU tensor and on any value read by the host."""
    dataset, member = parts({"preset": preset}, device)
    keys, t_delta = (torch.tensor(part, device=device) for part in (range(16), [350]))
    loss = TrainingLoss(member.method, dataset.config).to(device)
    t, losses = loss(Passes(dataset.train, 16, 0)(3, keys), keys, t_delta)
    assert {(one.device.type, one.shape) for one in (t, *losses.values())} == {(device, (16,))}

    members = (
        replace(member, t_delta=350, steps=1),
        Ridge(torch.zeros(12, 24)),
        Naive(1),
    )
    every = Model(dataset.config, Ensemble(members, (0.5, 0.25, 0.25)))
    batch = dataset.test.gather(torch.arange(3))
    for sampler in ("calibrated", "early", "full"):
        predictor = every.under(sampler=sampler)
        terms = forecast_terms(predictor.forecast(batch, INTERVAL_LEVELS), batch.target)
        law = fit_copula(batch.target[:, None], batch.target[:, None].expand(-1, 4, -1))
        assert terms.device.type == draw_paths(predictor, batch, law).device.type == device


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["float32", "bfloat16", "float16"])
def test_a_gpu_samples_what_the_cpu_does(precision):
    results = []
    for device, settings in (("cpu", {}), ("cuda", {"runtime.precision": precision})):
        dataset, member = parts(settings, device)
        results.append(member.paths(dataset.test.gather(torch.arange(4)), 3, stop=FULL).cpu())
    torch.testing.assert_close(*results, atol=0.1, rtol=0)


@pytest.mark.parametrize(("queries", "keys"), [(4, 5), (90, 5), (30, 30)])
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-5), (torch.bfloat16, 0.03)])
def test_attention_agrees_with_its_formula(queries, keys, dtype, error):
    random = torch.Generator().manual_seed(0)
    inputs = [torch.randn(2, n, 12, generator=random).to(dtype) for n in (queries, keys, keys)]
    q, k, v = (x.double().unflatten(-1, (3, 4)).transpose(1, 2) for x in inputs)
    expected = ((q @ k.mT / 2).softmax(-1) @ v).transpose(1, 2).flatten(2)
    torch.testing.assert_close(attend(*inputs, 3), expected.to(dtype), atol=error, rtol=0)


def test_a_cpu_never_runs_torchs_attention_in_half_precision(monkeypatch):
    tokens, results = torch.zeros(2, 30, 12, dtype=torch.bfloat16), []
    attention = torch.nn.functional.scaled_dot_product_attention
    monkeypatch.setattr(
        "torch.nn.functional.scaled_dot_product_attention",
        lambda *given: results.append(attention(*given)) or results[-1],
    )
    with torch.autocast("cpu"):
        attend(tokens, tokens, tokens, 3)
    assert [result.dtype for result in results] == [torch.float32]


def test_dropout_drops_its_share_and_keeps_the_mean():
    torch.manual_seed(0)
    dropped = Dropout(0.4)(torch.ones(200_001))
    assert (dropped == 0).float().mean() == pytest.approx(0.4, abs=0.005)
    assert dropped.mean() == pytest.approx(1, abs=0.01)


def test_the_pinball_loss_weighs_each_side_by_its_level():
    quantiles, target = torch.linspace(-2, 2, len(LEVELS)), torch.tensor([[0.3, torch.nan]])
    expected = scoringrules.quantile_score(0.3, quantiles.numpy(), np.array(LEVELS)).mean()
    assert pinball_loss(quantiles.expand(1, 2, -1), target) == pytest.approx(2 * expected)


@pytest.mark.parametrize("horizon", [1, 24, 96, 720])
@PRESETS
def test_attention_never_gets_more_rows_than_flash_attention_takes(preset, horizon, monkeypatch):
    seen = []

    def attention(query, key, value):
        seen.append(len(query))
        return query

    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", attention)
    config = build_config({"preset": preset, "data.horizon": horizon, "model.prior": "none"})
    dataset = build_dataset(wide_panel(), config, torch.device("meta"))
    sampling_bytes(network := build_method(dataset.config, 64, 24), 1)
    member = Member(network.to("meta"), dataset.config)
    ensemble, rows = (
        Ensemble((replace(member, t_delta=350, steps=1),)),
        torch.arange(len(dataset.train)),
    )
    predictor = Model(dataset.config, ensemble)
    for sampler in ("calibrated", "early", "full", "instance"):
        size = path_chunk_size(predictor.under(sampler=sampler), dataset.train)
        batch = dataset.train.gather(rows[:size])
        assert len(batch.key) < len(rows)
        next(member.trajectory(batch, 100, [450]))  # each step's calls are of the same shape
    assert 0 < max(seen) <= 65_535


def test_attention_in_pieces_is_attention_as_a_whole(monkeypatch):
    query, key, value = torch.randn(3, 7, 5, 12, generator=torch.Generator().manual_seed(0))
    whole = fused_attention(query, key, value, 3)
    monkeypatch.setattr("distdiff.networks.attention.MOST_ATTENTION_ROWS", 2)
    torch.testing.assert_close(fused_attention(query, key, value, 3), whole)


def test_the_inverse_hyperbolic_sine_and_its_slope_are_torchs():
    x = torch.tensor([-1e12, -3.0, -1e-3, 0.0, 0.5, 1e12], requires_grad=True)
    ours, theirs = asinh(x), x.asinh()
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in (ours, theirs)))


@pytest.mark.parametrize("factor", [0.0, 0.3, 1.0, 2.5])
def test_the_profiles_gain_recovers_a_seasons_strength_across_gaps(factor):
    profile = torch.arange(48.0)[None].div(4).sin() + 2
    context = factor * profile - 7
    context[:, 5:17] = torch.nan
    assert profile_gain(context, profile).item() == pytest.approx(factor, abs=1e-4)


def test_the_profiles_gain_stays_at_one_where_the_context_cannot_tell():
    noise = torch.randn(3, 48, generator=torch.Generator().manual_seed(0))
    profile = torch.arange(48.0).div(4).sin() * torch.tensor([[0.0], [0.01], [1.0]])
    noise[2] = torch.nan
    torch.testing.assert_close(profile_gain(noise, profile), torch.ones(3, 1), atol=0.01, rtol=0)
