"""Series that report late, and totals that hold each of their parts once."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from support import long_form, of, wide_frame

from distdiff import DistdiffError, DistdiffWarning, Forecaster

pytestmark = pytest.mark.filterwarnings("ignore::distdiff.DistdiffWarning")


@pytest.fixture(params=["prior", "fitted"])
def model(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("behind", [1, 12])
def test_a_late_series_is_forecast_from_its_own_end_to_the_last_step_of_all(model, frame, behind):
    late = frame.copy()
    late.iloc[-behind:, 0] = np.nan
    table, punctual = model.predict(late), model.predict(frame)
    alone = model.predict(frame[["a"]][:-behind], horizon=12 + behind)
    assert_frame_equal(of(table, "a"), alone, rtol=1e-4)
    assert_frame_equal(of(table, "b"), of(punctual, "b"), rtol=1e-4)
    assert set(model.sample(late, 4).groupby("unique_id")["ds"].max()) == {punctual["ds"].max()}
    sums = table[table["ds"] > frame.index[-1]].groupby("ds")["mean"].sum()
    total = model.totals(late).set_index("ds")["mean"]
    pd.testing.assert_series_equal(total, sums, rtol=0.01)


def test_a_series_more_than_a_horizon_behind_has_stopped_and_counted_ones_share_no_clock(
    prior, frame
):
    late = frame.copy()
    late.iloc[-13:, 0] = np.nan
    with pytest.warns(DistdiffWarning, match="'a' stopped over a horizon before"):
        assert prior.predict(late).groupby("unique_id").size().tolist() == [12] * 3
    assert len(prior.predict(late[:-10].to_numpy())) == 36


def test_readings_that_have_come_in_since_can_be_given(prior, frame):
    late = frame.copy()
    late.iloc[-3:, 0] = np.nan
    table = prior.predict(late, given=frame[["a"]][-3:])
    assert of(table, "a")["mean"][:3].tolist() == frame["a"][-3:].tolist()


def test_fill_stops_where_the_plan_begins():
    table = long_form(wide_frame(67, ["live", "dead"], "D")).assign(price=np.arange(134) % 5)
    planned = table["ds"] > table["ds"][59]
    table = table[(table["unique_id"] == "live") | (table.index < 100) | planned]
    model = Forecaster.pretrained(7, known=["price"], settings={"reading.fill": 0})
    found = model.predict(table.assign(y=table["y"].mask(planned)).drop(index=127))
    assert found.groupby("unique_id")["ds"].min().tolist() == [table["ds"][60]] * 2


@pytest.mark.parametrize("regions", [["N", "S", None], [7, 9, None]])
def test_series_without_a_region_are_a_group_of_their_own(prior, frame, regions):
    table = long_form(frame).assign(region=np.repeat(regions, len(frame)))
    totals = prior.totals(table, by=[None, "region"], samples=20)
    assert totals["unique_id"].unique().tolist() == ["total", *map(str, regions[:2]), "(no region)"]
    assert np.ptp(totals.groupby("level")["mean"].sum()) < 1e-3


def test_a_total_that_would_lack_a_part_or_count_one_twice_is_refused(prior, frame):
    with pytest.raises(DistdiffError, match="totals would lack 'new'"):
        prior.totals(frame.assign(new=frame["a"][-1:]))
    with pytest.raises(DistdiffError, match="'Total' is itself the sum"):
        prior.totals(frame.assign(Total=frame.sum(axis=1)))
    assert len(prior.totals(frame.rename(columns={"a": "Total"}))) == 12
