from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import tiny_config, wide_frame

from distdiff import read_series
from distdiff.forecasting.ensemble import Network
from distdiff.models.quantiles import Marginals
from distdiff.models.simple import Naive, Ridge
from distdiff.runtime.ranks import Ranks
from distdiff.training.trainer import Trainer
from distdiff.training.weighting import Skill, choose_members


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
        ensemble = trainer.finish().ensemble
        pairs = zip(ensemble.members, ensemble.weights, strict=True)
        assert low <= sum(w for member, w in pairs if not isinstance(member, Naive)) <= high + 1e-9


@pytest.mark.parametrize(("variance", "share"), [(1e4, 0), (7, 1 / 8), (3, 1 / 4), (0.1, 1 / 2)])
def test_independent_errors_are_mixed_by_inverse_variance_up_to_a_half(variance, share):
    own, other = torch.randn(2, 2000, 50, generator=torch.Generator().manual_seed(0))
    network, ridge = Network(None, 0, 0), Ridge(None)
    made = {network: Marginals(own, own[..., None]), ridge: Marginals(other * variance**0.5)}
    held_out = SimpleNamespace(
        batch=SimpleNamespace(
            target=torch.zeros_like(own).index_fill(1, torch.tensor(3), torch.nan)
        ),
        dataset=SimpleNamespace(config=tiny_config({"model.shrinkage": False})),
        combined=lambda ensemble: ensemble.combine([made[one] for one in ensemble.members]),
    )
    assert choose_members(network, ridge, held_out).weights[0] == 1 - share
