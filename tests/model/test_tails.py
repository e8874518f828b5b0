import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from distdiff import DistdiffError, DistdiffWarning, Forecaster
from distdiff.data.batch import History
from distdiff.model.calibration.intervals import KNOTS, TAIL_LEVELS, at_knots, at_levels, mean_of
from distdiff.model.calibration.tails import with_tails
from distdiff.networks.quantiles import LEVELS

LAWS = {
    "normal": stats.norm(),
    "log-normal": stats.lognorm(0.6),
    "Student": stats.t(3),
    "exponential": stats.expon(),
}


def extended(law, steps):
    context = torch.tensor(law.rvs((200, steps), random_state=0), dtype=torch.float32)
    exact = torch.tensor(law.ppf(LEVELS), dtype=torch.float32).expand(200, 1, -1)
    return at_knots(with_tails(exact, History.of(context, 1)))[:, 0]


@pytest.mark.parametrize("name", LAWS)
def test_the_tails_of_a_long_series_are_its_own(name):
    quantiles = extended(law := LAWS[name], 2500)
    assert 0.0005 < law.sf(at_levels(quantiles, [0.999])).mean() < 0.002
    assert law.cdf(at_levels(quantiles, [0.001])).mean() < 0.002
    assert mean_of(quantiles).mean() == pytest.approx(law.mean(), abs=0.02 * law.std())
    assert quantiles.shape[1] == len(KNOTS)
    assert (quantiles.diff() >= 0).all()


def test_a_short_series_gets_the_usual_tails_and_a_positive_one_stays_so():
    quantiles = extended(LAWS["log-normal"], 40)
    assert quantiles[:, -1].std() == 0
    assert 0.0005 < LAWS["log-normal"].sf(at_levels(quantiles, [0.999])).mean() < 0.002
    assert quantiles.min() > 0


def test_a_later_lead_that_is_far_less_certain_has_longer_tails_for_its_spread():
    context = torch.tensor(stats.norm.rvs(size=(1, 40), random_state=0), dtype=torch.float32)
    spreads = torch.tensor([1.0, 1.2, 10.0])[:, None]
    quantiles = torch.tensor(stats.norm.ppf(LEVELS), dtype=torch.float32) * spreads
    ends = (with_tails(quantiles[None], History.of(context, 3))[0] / spreads)[:, -1]
    assert ends[1] == pytest.approx(ends[0])
    assert ends[2] > 1.5 * ends[0]


@pytest.mark.parametrize(("law", "least", "most"), [(stats.t(3), 1.5, 3), (stats.norm, 0.9, 1.2)])
def test_far_tails_are_longer_only_if_a_long_history_has_jumps(law, least, most):
    context = torch.tensor(law.rvs(size=(1, 2000), random_state=0), dtype=torch.float32)
    spreads = torch.tensor([10.0, 100.0])[:, None]
    quantiles = torch.tensor(stats.norm.ppf(LEVELS), dtype=torch.float32) * spreads
    first, far = (with_tails(quantiles[None], History.of(context, 2))[0] / spreads)[:, -1]
    assert least < far / first < most


@pytest.mark.parametrize("zeros", [0.65, 0.85, 0.93])
def test_a_law_that_is_mostly_zero_keeps_its_mean(zeros):
    """A normal law that is cut off at zero has a mean in closed form."""
    cut, levels = stats.norm.ppf(zeros), [*TAIL_LEVELS, *LEVELS, *(1 - np.flip(TAIL_LEVELS))]
    quantiles = torch.tensor(stats.norm.ppf(levels) - cut).clamp(min=0)
    truth = stats.norm.pdf(cut) - cut * (1 - zeros)
    assert mean_of(at_knots(quantiles)) == pytest.approx(truth, rel=0.025)


@pytest.mark.parametrize(("frequency", "share", "size"), [("h", 0.02, 100), ("15min", 0.008, 300)])
def test_paths_have_spikes_of_the_size_that_the_history_has(frequency, share, size):
    random, shape = np.random.default_rng(0), (2000, 8)
    prices = (
        40
        + random.normal(0, 5, shape)
        + (random.random(shape) < share) * random.exponential(size, shape)
    )
    past = pd.DataFrame(prices, pd.date_range("2024", periods=2000, freq=frequency)).add_prefix("z")
    paths = Forecaster.pretrained(24).sample(past, 400, seed=0).y
    assert 0.5 < (paths - 120).clip(lower=0).mean() / (prices - 120).clip(min=0).mean() < 2


@pytest.fixture
def shares():
    rising = np.linspace(60, 99, 120)[:, None] + np.random.default_rng(0).uniform(-1, 1, (120, 2))
    return pd.DataFrame(rising, pd.date_range("2024", periods=120, name="ds"), ["a", "b"])


def test_quantiles_paths_and_totals_keep_the_limits(shares):
    model = Forecaster.pretrained(30)
    table = model.predict(shares, [0.5, 0.9999], limits={"a": (0, 100)})
    assert list(table.groupby("unique_id")["0.9999"].max() > 100) == [False, True]
    assert table.query("unique_id == 'a'")["mean"].max() <= 100
    assert model.sample(shares, limits=(None, 100)).y.max() == 100
    assert model.totals(shares, limits=(0, 100))["0.95"].max() == 200


def test_limits_stay_with_their_series_when_another_is_too_short_to_forecast(shares):
    shares.iloc[:-2, 0] = np.nan
    with pytest.warns(DistdiffWarning, match="Too short to forecast: 'a"):
        table = Forecaster.pretrained(30).predict(shares, limits={"a": (0, 200), "b": (0, 100)})
    assert table["0.95"].max() == 100


def test_the_command_takes_limits_and_explains_wrong_ones(cli, shares):
    shares.to_csv("shares.csv")
    command = "forecast", "--data", "shares.csv", "--horizon", 30, "--out", "out.csv", "--limits"
    cli(*command, ",100", "--limits", "b=0,101")
    assert list(pd.read_csv("out.csv").groupby("unique_id")["0.95"].max()) == [100, 101]
    assert "a lower and a higher" in cli(*command, "100,0", status=2).err
    with pytest.raises(DistdiffError, match="series 'c'"):
        Forecaster.pretrained(3).predict(shares, limits={"c": (0, 1)})
    with pytest.warns(DistdiffWarning, match="history of 'a', 'b' passes"):
        assert Forecaster.pretrained(3).predict(shares, limits=(0, 90))["mean"].max() <= 90


@pytest.mark.parametrize("frequency", ["D", "W", "MS"])
def test_a_few_counts_are_not_forecast_below_zero(frequency):
    counts = 1 + np.random.default_rng(0).poisson(2, (6, 30))
    table = pd.DataFrame(counts, pd.date_range("2024", periods=6, freq=frequency)).add_prefix("i")
    whole, measured = (
        Forecaster.pretrained(12).predict(one, [0.01]) for one in (table, table - 0.5)
    )
    assert whole["0.01"].min() == 0 > measured["0.01"].min()
