import numpy as np
import pytest
import torch
from made_up import made_up_validation
from support import model_of, tiny_config, wide_frame

from distdiff import read_series
from distdiff.methods.simple import Naive, Ridge
from distdiff.networks.quantiles import Marginals
from distdiff.runtime.ranks import Ranks
from distdiff.training.trainer import Trainer
from distdiff.training.weighting import Judge, combine, with_simple_forecasts


def share_of_a_rival(errors, evidence=0):
    (held, rival), held_out = made_up_validation(np.stack(errors), evidence)
    return Judge(held_out).best_weight(held, rival)


@pytest.mark.parametrize(("skill", "low", "high"), [(0, 0, 0.05), (0.5, 0.45, 0.6), (1, 0.98, 1)])
def test_a_share_follows_the_networks_real_skill(skill, low, high):
    move, noise = np.random.default_rng(1).normal(size=(2, 20, 20, 10))
    outcome = skill * move + noise
    assert low <= share_of_a_rival([-outcome, move - outcome]) <= high


def test_a_pretrained_member_gives_way_to_skill_and_to_the_length_of_the_evidence():
    def share(miss, series, horizons):
        """Its median is off by one deviation, and the rival's by `miss`."""
        outcome, own, other = np.random.default_rng(0).normal(size=(3, horizons, series, 8))
        return share_of_a_rival([own - outcome, miss * other - outcome], evidence=10)

    assert share(0, 1, 1) == 0
    assert 0 < share(0, 2, 2) < 0.5 < 0.9 < share(0, 10, 100) < 1
    assert share(1, 10, 100) == pytest.approx(0.5, abs=0.02)
    assert share(20, 10, 100) == 0


def test_poor_candidates_stay_out_and_good_ones_share_alike_even_among_many_poor_ones():
    random = np.random.default_rng(1)
    errors = random.normal(size=(8, 40, 8)) + random.normal(0, 0.5, (8, 8, 40, 8))
    errors[3:] += 2 * random.normal(size=(8, 40, 8))
    candidates, held_out = made_up_validation(errors)
    ensemble = combine(candidates, Judge(held_out))
    assert ensemble.members == tuple(one.first for one in candidates[:3])
    assert ensemble.weights == pytest.approx([1 / 3] * 3, abs=0.05)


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
        ensemble = model_of(trainer).ensemble
        pairs = zip(ensemble.members, ensemble.weights, strict=True)
        assert low <= sum(w for member, w in pairs if not isinstance(member, Naive)) <= high + 1e-9


@pytest.mark.parametrize(("variance", "share"), [(1e4, 0), (7, 1 / 8), (3, 1 / 4), (0.1, 1 / 2)])
def test_independent_errors_are_mixed_by_inverse_variance_up_to_a_half(variance, share):
    errors = np.random.default_rng(0).normal(size=(1, 100, 20, 50))
    (alone,), held_out = made_up_validation(errors)
    other = torch.randn(2000, 50, generator=torch.Generator().manual_seed(0))
    held_out.made[ridge := Ridge(None)] = Marginals(other * variance**0.5)
    held_out.batch.target[:, 3] = torch.nan
    ensemble = with_simple_forecasts(alone.first, ridge, Judge(held_out), naive=False)
    assert ensemble.weights[0] == 1 - share
