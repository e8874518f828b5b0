"""A fit moves away from the prior only as far as the evidence carries."""

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from support import TINY, wide_frame

from distdiff import DistdiffWarning, Forecaster, read_series
from distdiff.config import build_config
from distdiff.data.encoding import Encoding
from distdiff.runtime.ranks import Ranks
from distdiff.training.trainer import Trainer

QUICK = {"training.max_steps": 12, "training.batch_size": 16}


def test_training_is_as_short_as_the_data():
    def steps(length):
        config = build_config({"data.horizon": 6})
        return Trainer(
            config, read_series(wide_frame(length, frequency="MS")), Ranks(config.runtime)
        ).plan.total_steps

    assert steps(100) == 12 < steps(2000) < 200


@pytest.mark.slow
def test_a_tuning_that_hurts_keeps_little_weight_and_an_update_still_learns(prior, frame):
    model = Forecaster(12, settings=QUICK | {"training.learning_rate": 0.02}).fit(frame[:300])
    ensemble = model._model.ensemble
    assert (
        sum(w for one, w in zip(ensemble.members, ensemble.weights, strict=True) if one.evidence)
        > 0.8
    )
    before = ensemble.first.method.head.weight.clone()
    assert not torch.equal(model.update(frame)._model.ensemble.first.method.head.weight, before)


@pytest.mark.slow
def test_a_model_uses_a_history_that_is_longer_than_it_was_fitted_on():
    days = pd.date_range("2019-01-01", "2023-11-30")
    frame = pd.DataFrame({"y": 100 + 100 * (days.month == 12)}, days)
    frame += np.random.default_rng(0).normal(0, 4, frame.shape)
    model = Forecaster(12, settings=QUICK).fit(frame[:150])
    assert np.abs(model.predict(frame)["0.5"] - 200).mean() < 25


def lift_of_a_late_promotion(**options):
    """It is worth 30, and begins after three quarters of the days."""
    random, days = np.random.default_rng(0), pd.date_range("2022", periods=507, name="ds")
    promo = np.where((random.random(507) < 0.3) & (np.arange(507) > 380), "on", "off")
    sales = pd.DataFrame(
        {"promo": promo, "y": 50 + 30 * (promo == "on") + random.normal(size=507)}, days
    )
    model = Forecaster(7, known=["promo"], **options).fit(sales[:500])
    on, off = (
        model.predict(sales[:500], future=sales[500:][["promo"]].assign(promo=p))
        for p in ("on", "off")
    )
    return (on["0.5"] - off["0.5"]).mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The covariates")
def test_a_promotion_that_began_after_the_training_split_is_learnt_by_the_prior():
    assert 25 < lift_of_a_late_promotion(settings=QUICK) < 35


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The covariates")
def test_a_network_from_scratch_warns_that_it_misses_that_promotion_and_its_remedy_works():
    with pytest.warns(DistdiffWarning, match=r"'promo' only begin.*test_fraction=0"):
        lift_of_a_late_promotion(config=TINY)
    settings = {"training.steps_per_epoch": 150, "data.test_fraction": 0}
    assert 25 < lift_of_a_late_promotion(config=TINY, settings=settings) < 35


def test_each_series_scales_its_own_prices_and_all_share_the_weather():
    random, weeks = np.random.default_rng(0), pd.date_range("2021", periods=60, freq="W")
    cuts, heat = random.choice([0.7, 0.9, 1], 60), random.normal(size=60)
    items = {"cheap": (2, 0), "dear": (500, 0), "new": (30, 40)}
    table = pd.concat(
        pd.DataFrame({"unique_id": name, "ds": weeks, "price": usual * cuts, "heat": heat, "y": 1})[
            start:
        ]
        for name, (usual, start) in items.items()
    )
    config = build_config({"reading.known": ["price", "heat"]})
    panel = read_series(table, known=["price", "heat"])
    values, starts, _ = Encoding.fit(panel, config, panel.lengths).table(panel, panel.lengths, 0)
    cheap, dear, new = np.split(values, starts[1:])
    np.testing.assert_allclose(cheap, dear, atol=1e-5)
    np.testing.assert_array_equal(new[:, 1], cheap[40:, 1])
    assert cheap[:, 0].std() > 0.9


@pytest.mark.slow
def test_a_covariate_far_outside_its_old_range_does_not_wreck_the_forecast():
    random, days = np.random.default_rng(0), pd.date_range("2022", periods=407, name="ds")
    heat = random.normal(size=407)
    sales = pd.DataFrame({"heat": heat, "y": 50 + 3 * heat + random.normal(size=407)}, days)
    settings = {"training.steps_per_epoch": 60}
    model = Forecaster(7, known=["heat"], config=TINY, settings=settings).fit(sales[:400])
    far, farther = (
        model.predict(sales[:400], future=sales[400:][["heat"]].assign(heat=h)) for h in (9, 900)
    )
    assert_frame_equal(far, farther)
    assert 53 < far["0.5"].mean() < 65


@pytest.mark.slow
def test_a_network_from_scratch_joins_the_tuned_prior_and_both_are_saved_and_updated(tmp_path):
    frame = wide_frame(900)
    frame += 3 * np.random.default_rng(0).normal(size=(24, 3))[frame.index.hour]
    settings = {"model.members": [{"model.prior": "synthetic-3", "training.max_steps": 12}]}
    settings |= {"training.steps_per_epoch": 150, "training.batch_size": 64}
    model = Forecaster(config=TINY, settings=settings).fit(frame[:800])
    ensemble = model._model.ensemble
    kinds = [(one.method.config.model.network, one.steps > 0) for one in ensemble.networks]
    assert kinds == [("patch", True), ("prior-3", True), ("prior-3", False)]
    assert ensemble.weights[0] > 0.1
    model.save(tmp_path)
    assert_frame_equal(Forecaster.load(tmp_path).predict(frame), model.predict(frame))
    scores = model.update(frame[:850]).backtest(frame).scores.set_index("model")["mae"]
    assert scores["distdiff"] < 0.85 * scores["seasonal naive"]
    pairs = zip(ensemble.networks, model._model.ensemble.networks, strict=True)
    heads = ([next(one.method.head.parameters()) for one in pair] for pair in pairs)
    assert [torch.equal(*pair) for pair in heads] == [False, False, True]


def test_beside_the_prior_a_dear_network_takes_fewer_steps_unless_the_epochs_are_given():
    panel = read_series(wide_frame(60_000))

    def steps(settings):
        config = build_config({"model.prior": "none", "data.context": 1008}, settings)
        return Trainer(config, panel, Ranks(config.runtime)).plan.total_steps

    beside = {"model.members": [{"model.prior": "synthetic-3"}]}
    assert 400 <= steps(beside) < steps(beside | {"data.context": 336}) <= steps({})
    assert steps(beside | {"training.epochs": 8}) == 2 * steps(beside)


@pytest.mark.slow
def test_calibration_leaves_the_mean_of_slow_sales_alone():
    rates = np.linspace(0.03, 0.4, 12)
    sales = pd.DataFrame(
        np.random.default_rng(0).poisson(rates, (500, 12)), pd.date_range("2022", periods=500)
    )
    table = Forecaster(14, settings=QUICK).fit(sales).predict(sales)
    assert table["mean"].sum() == pytest.approx(14 * rates.sum(), rel=0.2)


def orders(random, weeks):
    """A walk that all items share, and quarters that are calm or rough for all of them."""
    shared = random.normal(0, 0.03, (weeks, 1)).cumsum(0)
    noise = 0.2 * np.exp(random.normal(0, 0.4, (weeks // 13 + 1, 1))).repeat(13, 0)[:weeks]
    sizes = random.lognormal(3, 1, 30)
    return random.poisson(sizes * np.exp(shared + noise * random.normal(size=(weeks, 30))))


def waves(random, weeks):
    """Each winter has an epidemic of its own size and time, which reaches all regions."""
    peaks = np.arange(10, weeks + 52, 52) + random.normal(0, 4, (weeks + 93) // 52)
    apart = np.arange(weeks)[:, None, None] - peaks - random.normal(0, 1.5, (30, len(peaks)))
    level = (random.lognormal(0, 0.5, len(peaks)) * np.exp(-((apart / 6) ** 2))).sum(2)
    return random.poisson(random.lognormal(5, 0.5, 30) * (0.05 + level))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [orders, waves])
def test_a_fit_on_a_short_weekly_table_keeps_the_priors_error_and_intervals(kind):
    levels, scores = np.arange(1, 10) / 10, []
    for seed, weeks in enumerate([110, 135, 160]):
        values = kind(np.random.default_rng(seed), weeks + 24)
        table = pd.DataFrame(values, pd.date_range("2020", periods=len(values), freq="W"))
        table = table.add_prefix("s")
        for model in Forecaster.pretrained(8), Forecaster(8).fit(table[:weeks]):
            ends = range(weeks, weeks + 24, 8)
            found = np.vstack([model.predict(table[:end], levels).iloc[:, 3:] for end in ends])
            truth = np.hstack([(values[end : end + 8]).T.ravel() for end in ends])
            over = (truth[:, None] - found) / np.tile(values.mean(0).repeat(8), 3)[:, None]
            held = (over[:, 0] >= 0) & (over[:, -1] <= 0)
            scores.append([np.maximum(levels * over, (levels - 1) * over).mean(), held.mean()])
    prior, fitted = np.array(scores[::2]), np.array(scores[1::2])
    assert np.exp(np.log(fitted[:, 0] / prior[:, 0]).mean()) < 1.03
    assert np.abs(fitted[:, 1] - prior[:, 1]).max() < 0.06
