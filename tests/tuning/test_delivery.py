"""The model that a search ends with, and its verdict."""

import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import TINY, finish, wide_frame

from distdiff import Forecaster
from distdiff.config.loading import read_settings
from distdiff.tuning.combining import Losses, choose, held_out_gain, worth_choosing
from distdiff.tuning.definition import define
from distdiff.tuning.gain import verdict
from distdiff.tuning.ledger import Ledger
from distdiff.tuning.members import keep, kept
from distdiff.tuning.request import Request


def replayed(errors):
    """Scores the mean of some [candidates, blocks, values] errors."""

    @cache
    def score(chosen):
        errors_of_mean = errors[list(chosen)].mean(0)
        return Losses(np.square(errors_of_mean).mean(1), np.abs(errors_of_mean).mean(1))

    return score


def errors(seed, own, luck=0.0):
    """All share the noise of the outcomes. Each has errors of its own, and luck in each block."""
    random = np.random.default_rng(seed)
    shared = random.normal(size=(8, 300)) + random.normal(0, 0.3, (8, 1))
    return shared + random.normal(0, own, (8, 8, 300)) + random.normal(0, luck, (8, 8, 1))


def test_where_no_setting_matters_the_verdict_seldom_claims_a_gain():
    verdicts = [verdict(held_out_gain(8, replayed(errors(s, 0.03, 0.05)))) for s in range(40)]
    assert verdicts.count("better") <= 4


def test_trials_that_err_differently_gain_what_averaging_promises():
    score = replayed(errors(0, own=0.5))
    gain, margin = held_out_gain(8, score)
    assert len(choose(8, score, range(8))) == 8
    assert abs(gain - 0.25 * (1 - 1 / 8) / (1.09 + 0.25)) < margin < 0.05
    assert verdict((gain, margin)) == "better"


def test_a_trial_that_wins_by_one_lucky_block_stays_out():
    default, lucky = np.ones((2, 8, 10))
    default[0], lucky[0], lucky[1:] = 9, -8, 1.1
    score = replayed(np.stack([default, lucky]))
    assert score((0, 1)).objective.sum() < score((0,)).objective.sum()
    assert choose(2, score, range(8)) == (0,)


def test_poor_trials_leave_and_good_ones_stay_even_among_many_poor_ones():
    each = errors(1, own=0.5)
    each[3:] += 2 * np.random.default_rng(2).normal(size=(8, 300))
    assert choose(8, replayed(each), range(8)) == (0, 1, 2)


def test_a_choice_that_loses_on_other_blocks_leaves_the_default_alone():
    assert [worth_choosing(8, gain) for gain in (None, (0.01, 0.05), (-0.01, 0.05))] == [8, 8, 1]
    assert choose(1, replayed(errors(0, own=0.5)), range(8)) == (0,)


def test_few_weights_are_kept_but_always_the_defaults_and_each_recipes_best(tmp_path):
    request = Request(read_settings(TINY))
    ledger = Ledger(tmp_path, define(request, request.checked_space(None))[0], [])
    (cell,) = ledger.definition.cells
    for number in range(20):
        trial = ledger.add(
            cell, "sampled" if number else "default", {"data.context": 24 + (number == 1)}
        )
        trial.status, trial.early = "completed", 50.0 - number
        keep(ledger, trial, ({}, {}))
    assert [trial.number for trial in kept(ledger, cell)] == [0, 19, 1, 18, 17, 16, 15, 14]
    assert len(list(tmp_path.glob("members/*"))) == 8


@pytest.mark.slow
def test_tune_leaves_the_forecaster_fitted_on_the_newest_rows(tmp_path):
    (frame := wide_frame(500)).to_pickle(tmp_path / "frame.pickle")
    program = """
import pandas as pd
from distdiff import Forecaster
frame = pd.read_pickle("frame.pickle")
model = Forecaster(6, max_steps=12, settings={"training.batch_size": 16})
model.tune(frame, None, trials=3, out="search").predict(frame).to_pickle("table.pickle")
"""
    assert "Verdict" in finish([sys.executable, "-c", program], tmp_path)
    ledger, model = (
        Ledger.open(tmp_path / "search"),
        Forecaster.load(tmp_path / "search/models/data_6"),
    )
    assert len({ledger.recipe(trial) for trial in ledger.trials}) == 3
    pd.testing.assert_frame_equal(model.predict(frame), pd.read_pickle(tmp_path / "table.pickle"))
    with pytest.raises(Exception, match="no rows that are newer"):
        model.update(frame)
    mae = model.backtest(frame).scores.set_index("model")["mae"]
    assert mae["distdiff"] < 0.85 * mae["seasonal naive"]
