from dataclasses import replace

import pytest
import torch
from pandas.testing import assert_frame_equal
from support import fit, wide_frame

from distdiff import Forecaster
from distdiff.methods.simple import Naive
from distdiff.model.ensemble import Ensemble
from distdiff.model.member import Member
from distdiff.networks.quantiles import Marginals

FIRST, SECOND = Member(None, None, 100, 1), Member(None, None, 200, 1)


def constant(centre, offset=None):
    return Marginals(torch.tensor([[centre]]), offset and torch.tensor([[[offset]]]))


def combined(ensemble, *forecasts):
    return ensemble.combine(dict(zip(ensemble.members, forecasts, strict=True)).get)


def test_centres_are_averaged_over_all_members_and_offsets_over_the_networks():
    ensemble = Ensemble((FIRST,)).joined(SECOND, 0.75).joined(Naive(1), 0.5)
    assert ensemble.weights == (0.125, 0.375, 0.5)
    centre, offsets = combined(ensemble, constant(8.0, 4.0), constant(16.0, 8.0), constant(2.0))
    assert (centre.item(), offsets.item()) == (1 + 6 + 1, 1 + 6)


def test_members_without_weight_leave_but_for_the_network_that_gives_the_spread():
    assert Ensemble((FIRST,)).joined(SECOND, 1).members == (SECOND,)
    naive = Ensemble((FIRST,)).joined(SECOND, 0.5).joined(Naive(1), 1)
    assert (naive.members, naive.weights) == ((FIRST, Naive(1)), (0, 1))
    assert combined(naive, constant(8.0, 4.0), constant(2.0)) == (2, 4)


def of_members(template, ensemble):
    model = Forecaster()
    model._model = replace(
        template._model, ensemble=ensemble, corrections=torch.zeros(1, 9), held_out=None
    )
    return model


@pytest.mark.slow
def test_networks_of_other_sizes_are_averaged_saved_updated_and_backtested(fitted, frame, tmp_path):
    small = fit(frame, **{"data.context": 12, "model.width": 4})
    other = replace(small._model.ensemble.first, settings={"data.context": 12, "model.width": 4})
    members = fitted._model.ensemble.first, other
    both = of_members(fitted, Ensemble(members, (0.25, 0.75)))
    apart = [of_members(one, Ensemble((one._model.ensemble.first,))) for one in (fitted, small)]
    first, second = (model.predict(frame).iloc[:, 2:] for model in apart)
    assert_frame_equal(both.predict(frame).iloc[:, 2:], 0.25 * first + 0.75 * second, rtol=1e-5)

    both.save(tmp_path)
    loaded, newer = Forecaster.load(tmp_path), wide_frame(500)
    assert_frame_equal(loaded.sample(frame, 3), both.sample(frame, 3), check_exact=True)
    assert loaded.backtest(newer).scores["mse"][0] < 0.5
    for old, new in zip(members, loaded.update(newer)._model.ensemble.members, strict=True):
        assert not old.method.head[0].weight.equal(new.method.head[0].weight)
