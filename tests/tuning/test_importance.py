import random

import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution
from optuna.trial import create_trial

from distdiff.tuning.importance import importances

KINDS = {"context": CategoricalDistribution([None, 512]), "beta": FloatDistribution(0, 1)}


def scored(value, **params):
    return create_trial(value=value, params=params, distributions={k: KINDS[k] for k in params})


def test_a_setting_that_splits_the_order_in_halves_gets_the_closed_form():
    trials = [scored(2.0**i, context=512 if i < 4 else None) for i in range(8)]
    assert importances(trials) == {"context": pytest.approx(32 / 42 - 1 / 7)}


def test_numbers_are_judged_in_thirds():
    trials = [scored(i, beta=i**2 / 100) for i in range(9)]
    assert importances(trials) == {"beta": pytest.approx(54 / 60 - 2 / 8)}


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("holders", [1, 3, 30])
def test_an_idle_setting_stays_far_below_the_decisive_one(seed, holders):
    draw, trials = random.Random(seed), []
    for i in range(30):
        params = {"context": draw.choice([None, 512])}
        params |= {"beta": draw.random()} if i < holders else {}
        trials.append(scored((params["context"] is None) + draw.random(), **params))
    shares = importances(trials)
    assert shares["context"] > 0.5 > 0.25 > shares["beta"]


def test_equal_scores_make_nothing_important():
    assert importances([scored(1.0, beta=i / 5) for i in range(5)]) == {"beta": 0.0}
