"""The model that a search ends with, and its verdict."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from made_up import made_up_validation
from support import ROOT, TINY, finish, model_of, wide_frame
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.portfolio import CANDIDATES, chosen_without
from distdiff import Forecaster
from distdiff.config import changed
from distdiff.config.loading import read_settings
from distdiff.evaluation.scoring import silently
from distdiff.model.ensemble import Ensemble
from distdiff.model.stored import load_model, parts_of
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.threads import usable_cores
from distdiff.training.trainer import Trainer
from distdiff.training.weighting import Judge
from distdiff.tuning.choice import Choice
from distdiff.tuning.definition import define
from distdiff.tuning.delivery import deliver, model_folder
from distdiff.tuning.ledger import Ledger
from distdiff.tuning.members import keep, kept
from distdiff.tuning.request import Request
from distdiff.tuning.space import Space
from distdiff.tuning.table import verdict


def errors(seed, own, luck=0.0, trials=5, rows=5):
    """All share the noise of the outcomes. Each has errors of its own, and luck in each block."""
    random = np.random.default_rng(seed)
    shared = random.normal(size=(8, rows, 8)) + random.normal(0, 0.3, (8, 1, 1))
    each = shared + random.normal(0, own, (trials, 8, rows, 8))
    return each + random.normal(0, luck, (trials, 8, 1, 1))


def gain_of(errors):
    candidates, held_out = made_up_validation(errors)
    return Choice(candidates[:1], candidates[1:], lambda _: 1, np.inf).held_out_gain(held_out)


@pytest.mark.slow
def test_where_no_setting_matters_the_verdict_seldom_claims_a_gain():
    verdicts = [verdict(gain_of(errors(seed, 0.03, 0.05))) for seed in range(40)]
    assert verdicts.count("better") <= 4


def test_trials_that_err_differently_gain_what_averaging_promises():
    random = np.random.default_rng(0)
    gain, margin = gain_of(random.normal(size=(8, 40, 8)) + random.normal(0, 0.5, (8, 8, 40, 8)))
    assert abs(gain - 0.25 * (1 - 1 / 8) / (1 + 0.25)) < margin < 0.05
    assert verdict((gain, margin)) == "better"


def test_equally_good_trials_gain_as_much_as_the_plain_mean_of_all_of_them():
    each = errors(0, own=0.5, trials=8, rows=40)
    together, first = (np.square(one).mean((1, 2)) for one in (each.mean(0), each[0]))
    assert gain_of(each)[0] == pytest.approx(np.mean(1 - together / first), abs=0.002)


@pytest.mark.parametrize(("limit", "members"), [(1, [0]), (4, [0, 2, 3, 4]), (7, [0, 1, 2, 3, 4])])
def test_members_join_by_their_gain_for_their_cost_and_within_the_limit(limit, members):
    """The second errs a little less than the rest, but costs as much as three of them."""
    random = np.random.default_rng(0)
    each = random.normal(size=(5, 8, 40, 8)) * np.reshape([1, 0.9, 1, 1, 1], (5, 1, 1, 1))
    candidates, held_out = made_up_validation(each)
    networks = [one.networks[0] for one in candidates]

    def cost(ensemble):
        return len(ensemble.networks) + 2 * (networks[1] in ensemble.networks)

    ensemble = Choice(candidates[:1], candidates[1:], cost, limit).ensemble(Judge(held_out))
    assert list(map(networks.index, ensemble.networks)) == members


def chosen(errors, costs, untouched=None):
    """The numbers of the members under a limit of 4. One may be a prior that was not trained."""
    candidates, held_out = made_up_validation(np.stack(errors))
    if untouched:
        tuned = candidates[untouched].first
        candidates[untouched] = Ensemble((prior := replace(tuned, steps=0, evidence=10),))
        held_out.made[prior] = held_out.made[tuned]
    networks = [one.first for one in candidates]

    def cost(ensemble):
        return sum(costs[networks.index(one)] for one in ensemble.networks)

    ensemble = Choice(candidates[:1], candidates[1:], cost, 4).ensemble(Judge(held_out))
    return list(map(networks.index, ensemble.networks))


def test_neither_the_default_nor_a_cheap_trial_takes_the_room_of_better_ones():
    default, dear, own = np.random.default_rng(0).normal(size=(3, 8, 40, 8))
    assert chosen([default, dear, 0.9 * default + 0.5 * own], (1, 3, 0.1)) == [0, 1]
    assert chosen([default, 0.7 * dear, 0.8 * own], (1, 3, 1)) == [1, 2]


def test_an_untouched_prior_never_takes_all_the_weight():
    default = np.random.default_rng(0).normal(size=(8, 40, 8))
    assert chosen([default, 0.1 * default], (1, 3), untouched=1) == [0, 1]
    assert chosen([default, 0.1 * default], (1, 4), untouched=1) == [0]


def test_the_wide_space_opens_with_the_portfolio_that_the_records_choose(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert list(Space.read("wide").portfolio) == [CANDIDATES[one] for one in chosen_without(None)]


def test_a_trial_that_wins_by_one_lucky_block_loses_on_the_others():
    default, lucky = np.ones((2, 8, 5, 8))
    default[0], lucky[0], lucky[1:] = 9, -8, 1.1
    assert np.square(default + lucky).sum() / 4 < np.square(default).sum()
    assert gain_of(np.stack([default, lucky]))[0] < 0


def test_a_period_of_under_four_horizons_gives_no_verdict():
    assert verdict(gain_of(errors(0, 0.5)[:, :3])) == "too little to tell"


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
@pytest.mark.parametrize("mean", ["centre", "early"])
def test_the_cost_of_a_delivered_model_is_what_torch_counts_in_its_forecast(
    tmp_path, monkeypatch, mean
):
    """The paper's mean samples the first network alone, so further ones add little to its cost."""
    # Wide enough that the networks outweigh the interpolation of quantiles, which is paid once.
    plain = {"model.width": 48, "model.linear_blend": False, "model.shrinkage": False}
    request = Request(
        read_settings(TINY) | plain | {"data.dataset": "demo", "evaluation.mean": mean}
    )
    definition, panels = define(request, request.checked_space(None))
    ledger, (cell,), models = Ledger(tmp_path, definition, []), definition.cells, []
    for origin, steps in ("default", 1), ("sampled", 100):
        config = changed(cell.base, {"training.steps_per_epoch": steps})
        trainer = Trainer(config, panels["demo"], Ranks(config.runtime))
        trainer.run_epoch()
        models.append(model_of(trainer))
        trial = ledger.add(cell, origin, {})
        trial.status, trial.early = "completed", 1.0
        keep(ledger, trial, parts_of(models[-1]))
    monkeypatch.setattr(Judge, "best_weight", lambda *_: 0.5)  # so that both trials are in it
    deliver(ledger, panels, silently)
    delivery = cell.delivery

    def counted(model):
        with FlopCounterMode(display=False) as counter:
            model.forecast(trainer.dataset.validation.gather(torch.arange(4)), [0.5])
        return counter.get_total_flops()

    delivered = load_model(model_folder(ledger, cell), torch.device("cpu"))
    assert delivery.trials == [0, 1]
    assert delivery.cost == pytest.approx(counted(delivered) / counted(models[0]), rel=0.05)


@pytest.mark.slow
def test_tune_leaves_the_forecaster_fitted_on_the_newest_rows(tmp_path):
    (frame := wide_frame(500)).to_pickle(tmp_path / "frame.pickle")
    program = """
import json
from pathlib import Path
import pandas as pd
from distdiff import Forecaster
frame = pd.read_pickle("frame.pickle")
model = Forecaster(6, max_steps=12, settings={"training.batch_size": 16})
model.tune(frame, None, trials=2, out="search")
# A search goes on in the space that it began in, as that of an older release must.
record = json.loads((path := Path("search/search.json")).read_text())
record["space"]["diffusion.p"]["low"] = 0.6
path.write_text(json.dumps(record))
model.tune(frame, None, trials=3, out="search").predict(frame).to_pickle("table.pickle")
"""
    assert "Verdict" in finish([sys.executable, "-c", program], tmp_path)
    ledger, model = (
        Ledger.open(tmp_path / "search"),
        Forecaster.load(tmp_path / "search/models/data_6"),
    )
    assert [trial.origin for trial in ledger.trials] == ["default", "portfolio", "portfolio"]
    assert len({str(trial.settings) for trial in ledger.trials}) == 3
    pd.testing.assert_frame_equal(model.predict(frame), pd.read_pickle(tmp_path / "table.pickle"))
    with pytest.raises(Exception, match="no rows that are newer"):
        model.update(frame)
    mae = model.backtest(frame).scores.set_index("model")["mae"]
    assert mae["distdiff"] < 0.85 * mae["seasonal naive"]


@pytest.mark.slow
@pytest.mark.skipif(usable_cores() < 2, reason="one slot delivers nothing side by side")
@pytest.mark.parametrize(
    "damage",
    [
        "delivery.model_of = None",  # in the driver alone
        "delivery.pack_plugins = lambda: b'what no worker can unpack'",
    ],
    ids=["by the workers", "by the driver where they fail"],
)
def test_the_models_of_several_cells_are_delivered(tmp_path, damage):
    program = f"import distdiff.cli, distdiff.tuning.delivery as delivery\n{damage}\n"
    flags = ["--config", TINY, "--horizons", "6,12", "--trials", 1, "--out", "search"]
    finish([sys.executable, "-c", program + "distdiff.cli.main()", "tune", *flags], tmp_path)
    ledger = Ledger.open(tmp_path / "search")
    for number, cell in enumerate(ledger.definition.cells):
        assert cell.delivery.trials == [number]
        assert Forecaster.load(model_folder(ledger, cell)).horizon == cell.horizon
