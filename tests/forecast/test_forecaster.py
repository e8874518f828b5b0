import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from support import fit, long_form, of, wide_frame
from torch.nn.modules.module import register_module_forward_hook

from distdiff import DistdiffError, DistdiffWarning, Forecaster

NUMBERS = ["mean", "0.05", "0.5", "0.95"]


UNSEEN_ERROR = 1.4  # a tiny network without the series' profile; a flat mean errs by 1.9


def wave(start):
    return 3 * np.sin(np.arange(start, start + 12) * np.pi / 12)


def test_a_forecast_continues_each_series_in_its_own_units(fitted, frame):
    """Against the wave without its noise, seasonal naive errs by 0.8 and a flat mean by 1.9."""
    table, times = fitted.predict(frame), wide_frame(412).index[400:]
    assert list(table) == ["unique_id", "ds", *NUMBERS]
    for level, name in zip((10, 20, 30), frame, strict=True):
        assert list(of(table, name)["ds"]) == list(times)
        assert np.abs(of(table, name)["mean"] - level - wave(400)).mean() < 0.45


def test_layout_order_and_company_do_not_change_a_forecast(fitted, frame):
    expected = of(fitted.predict(frame), "b")
    for data in (frame[["c", "b"]], frame["b"], long_form(frame).sample(frac=1), frame.tail(24)):
        assert_frame_equal(of(fitted.predict(data), "b"), expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The .* sampler")
@pytest.mark.parametrize("sampler", ["calibrated", "early", "full", "instance"])
def test_a_seed_gives_the_same_paths_whatever_the_batch(fitted, frame, sampler):
    paths = fitted.sample(frame, 5, sampler=sampler, seed=3)
    assert_frame_equal(fitted.sample(frame[["c"]], 5, sampler=sampler, seed=3), of(paths, "c"))
    assert not paths.equals(fitted.sample(frame, 5, sampler=sampler, seed=4))


def test_uncalibrated_samplers_say_so(fitted, frame):
    for call in (fitted.predict, fitted.backtest):
        with pytest.warns(DistdiffWarning, match="not calibrated"):
            call(frame, sampler="early")


def test_paths_agree_with_the_quantiles(fitted, frame):
    table = fitted.sample(frame, 400).merge(fitted.predict(frame, [0.1, 0.5, 0.97]))
    for level in (0.1, 0.5, 0.97):
        below = (table["y"] < table[str(level)]).groupby([table["unique_id"], table["ds"]]).mean()
        np.testing.assert_allclose(below, level, atol=0.08)
        assert below.mean() == pytest.approx(level, abs=0.02)


def test_any_levels_come_in_order_and_impossible_ones_are_refused(fitted, frame):
    table = fitted.predict(frame, [0.999, 0.00001, 0.5, 0.50001])
    assert list(table)[3:] == ["0.00001", "0.5", "0.50001", "0.999"]
    assert (np.diff(table.iloc[:, 3:]) >= 0).all()
    with pytest.raises(DistdiffError, match="between 0 and 1"):
        fitted.predict(frame, [5, 95])


def test_newer_and_unseen_series_are_forecast(fitted):
    newer = wide_frame(606).assign(new=lambda f: 1000 * f["a"])
    table = fitted.predict(newer)
    assert table["ds"].min() == newer.index[-1] + pd.Timedelta("1h")
    assert np.abs(of(table, "a")["mean"] - 10 - wave(606)).mean() < 0.45
    assert np.abs(of(table, "new")["mean"] / 1000 - 10 - wave(606)).mean() < UNSEEN_ERROR


def test_another_frequency_is_refused(fitted):
    with pytest.raises(DistdiffError, match="steps of h"):
        fitted.predict(wide_frame(frequency="D"))


def test_the_time_zone_and_the_type_of_ids_come_back():
    frame = wide_frame(names=(7, 8)).set_axis(
        pd.date_range(end="2024-03-31 00:00", periods=400, freq="h", tz="Europe/Berlin")
    )
    data = long_form(frame).astype({"unique_id": int})
    table = fit(data).predict(data)
    expected = pd.date_range("2024-03-31 01:00", periods=12, freq="h", tz="Europe/Berlin")
    assert list(of(table, 7)["ds"]) == list(expected)
    assert str(table["ds"].dt.tz) == "Europe/Berlin"


@pytest.mark.slow
def test_fitting_twice_gives_the_same_model_and_leaves_the_random_state(frame):
    state, model = torch.get_rng_state(), fit(frame)
    first = model.predict(frame)
    fit(frame, runtime={"precision": "bfloat16"})
    assert_frame_equal(model.fit(frame).predict(frame), first, check_exact=True)
    assert torch.equal(state, torch.get_rng_state())


def test_the_threads_asked_for_are_used_and_the_hosts_come_back(frame):
    before, seen = torch.get_num_threads(), set()
    torch.set_num_threads(3)
    hook = register_module_forward_hook(lambda *_: seen.add(torch.get_num_threads()))
    try:
        model = fit(frame, **{"runtime.threads": 1, "training.max_steps": 2})
        for call in (model.predict, model.sample, model.backtest):
            call(frame)
        assert (seen, torch.get_num_threads()) == ({1}, 3)
    finally:
        hook.remove()
        torch.set_num_threads(before)


def test_awkward_series_get_sensible_forecasts():
    frame = wide_frame(names=("gaps", "late", "offset", "short"))
    frame.loc[frame.index[[*range(50, 90), 397, 398]], "gaps"] = np.nan
    frame.iloc[:250, 1], frame.iloc[:-20, 3] = np.nan, np.nan
    frame["offset"] = 1e12 + frame["offset"] / 10
    frame = frame.assign(constant=5.0, zeros=0.0, rare=(np.arange(400) % 97 == 0) * 4.0)
    with pytest.warns(DistdiffWarning, match=r"short \(20 values\).*needs 28"):
        table = fit(frame).predict(frame, non_negative=True)
    assert (table[NUMBERS] >= 0).all().all()
    for name, level, slack in [
        ("gaps", 10, 5),
        ("late", 20, 5),
        ("offset", 1e12 + 3, 0.5),
        ("constant", 5, 0.05),
        ("zeros", 0, 0.05),
        ("rare", 0, 1),
    ]:
        assert np.abs(of(table, name)["mean"] - level).max() < slack, name


@pytest.mark.slow
def test_sizes_adapt_to_three_years_of_months():
    frame = wide_frame(36, ["sales"], "MS")
    with pytest.warns(DistdiffWarning, match="intervals are rough"):
        table = (
            Forecaster(6, max_steps=20, settings={"model.prior": "none"}).fit(frame).predict(frame)
        )
    assert list(table["ds"]) == list(pd.date_range("2026-02-01", periods=6, freq="MS"))
    assert table["mean"].between(2, 18).all()
    with pytest.raises(DistdiffError, match="horizon=16 at most"):
        Forecaster().fit(frame)


@pytest.mark.slow
def test_changing_the_future_moves_no_earlier_forecast(frame):
    frame = frame.assign(gaps=frame["a"].mask(np.arange(400) % 7 < 3))
    changed, cut = frame.copy(), frame.index[350]
    changed.loc[cut:] = changed.loc[cut:] * -40 + 1000
    results = []
    for data in (frame, changed):
        forecasts = fit(data).backtest(data.assign(unseen=data["b"] * 2), stride=1).forecasts
        results.append(
            [
                forecasts[side].drop(columns="y")
                for side in (forecasts["cutoff"] < cut, forecasts["cutoff"] >= cut)
            ]
        )
    assert len(results[0][0]) == 31 * 5 * 12
    assert_frame_equal(results[0][0], results[1][0], check_exact=True)
    assert not results[0][1].equals(results[1][1])


def test_a_backtests_scores_follow_from_its_forecasts(fitted, frame):
    result = fitted.backtest(frame)
    table = result.forecasts
    assert table["ds"].min() == frame.index[320]
    errors = ((table["mean"] - table["y"]) / table["unique_id"].map(frame[:280].std(ddof=0))) ** 2
    ours = [part[part["model"] == "distdiff"] for part in (result.by_series, result.by_lead)]
    np.testing.assert_allclose(ours[0]["mse"], errors.groupby(table["unique_id"]).mean(), rtol=1e-4)
    np.testing.assert_allclose(
        ours[1]["mse"], errors.groupby(table["ds"] - table["cutoff"]).mean(), rtol=1e-4
    )
    assert set(result.scores["model"]) == {
        "distdiff",
        "repeat last",
        "seasonal naive",
        "least squares",
    }


def test_a_backtest_says_when_a_baseline_wins(fitted, frame):
    periodic = frame.assign(**{name: np.resize(frame[name][:24], 400) for name in frame})
    assert "seasonal naive baseline wins" in fitted.backtest(periodic).verdict
    with pytest.raises(DistdiffError, match="used in fitting"):
        fitted.backtest(frame[:300])


def test_a_saved_model_forecasts_the_same_and_is_not_overwritten(fitted, frame, tmp_path):
    fitted.save(tmp_path / "my model")
    loaded = Forecaster.load(tmp_path / "my model", "cpu")
    assert_frame_equal(loaded.sample(frame, 3), fitted.sample(frame, 3), check_exact=True)
    with pytest.raises(DistdiffError, match="overwrite=True"):
        fitted.save(tmp_path / "my model")


@pytest.mark.parametrize(
    ("name", "damage", "word"),
    [
        ("model.safetensors", lambda content: content[:-9], "truncated"),
        ("model.json", lambda content: content[:99], "truncated"),
        ("model.json", lambda content: b'{"architectures": []}', "not a distdiff model"),
        ("model.json", lambda content: content.replace(b'version": ', b'version": 9'), "Upgrade"),
        ("model.json", lambda content: content.replace(b'"width": 8', b'"width": 16'), "edited"),
    ],
)
def test_a_damaged_foreign_or_newer_model_is_refused(fitted, tmp_path, name, damage, word):
    fitted.save(tmp_path)
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    with pytest.raises(DistdiffError, match=word):
        Forecaster.load(tmp_path)


@pytest.mark.slow
def test_names_stay_text_in_tables_and_plots(cli, fitted, tmp_path):
    names = ["=1+1", r"$\frac{$ & 100%", "../up", "007", "温度", "#REF!"]
    wide_frame(names=names).to_csv("in.csv")
    fitted.save("model")
    for kind in ("csv", "xlsx", "parquet"):
        cli("forecast", "model", "--data", "in.csv", "--out", f"out.{kind}", "--plot", "out.png")
    assert list(pd.read_csv("out.csv")["unique_id"].unique()) == ["'=1+1", *names[1:]]
    assert list(pd.read_parquet("out.parquet")["unique_id"].unique()) == names
    cells = openpyxl.load_workbook("out.xlsx").active["A"][1::12]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in names]
    assert [
        s["name"] for s in json.loads(cli("inspect", "in.csv", "--json").out)["series"]
    ] == names
    assert (
        "overwrite" in cli("forecast", "model", "--data", "in.csv", "--out", "in.csv", status=2).err
    )


@pytest.mark.parametrize("device", ["mps", "cuda:99", "gpu"])
def test_a_device_that_cannot_serve_is_refused_by_name(device):
    with pytest.raises(DistdiffError, match=device):
        Forecaster.pretrained(3, device=device)


@pytest.mark.parametrize("state", [torch.no_grad, torch.inference_mode, "float64"])
@pytest.mark.slow
def test_the_state_of_torch_does_not_change_a_fit(frame, state):
    short = {"training.max_steps": 3}
    expected = fit(frame, **short).predict(frame)
    with ExitStack() as stack:
        if state == "float64":
            torch.set_default_dtype(torch.float64)
            stack.callback(torch.set_default_dtype, torch.float32)
        else:
            stack.enter_context(state())
        assert_frame_equal(fit(frame, **short).predict(frame), expected, check_exact=True)
        assert (torch.get_default_dtype() == torch.float64) == (state == "float64")


@pytest.mark.slow
def test_fits_in_threads_do_not_disturb_each_other(frame):
    def forecast(_):
        return fit(frame, **{"training.max_steps": 6}).predict(frame)

    with ThreadPoolExecutor(2) as pool:
        for table in list(pool.map(forecast, range(2))):
            assert_frame_equal(table, forecast(0), check_exact=True)


@pytest.mark.filterwarnings("ignore:The .* sampler")
@pytest.mark.parametrize("sampler", ["calibrated", "full"])
def test_a_shorter_or_longer_horizon_continues_the_same_forecast(fitted, frame, sampler):
    own, short, long = (fitted.predict(frame, horizon=h, sampler=sampler) for h in (None, 5, 30))
    assert_frame_equal(of(short, "b"), of(own, "b").head(5))
    assert_frame_equal(of(long, "b").head(12), of(own, "b"))
    assert list(of(long, "b")["ds"]) == list(wide_frame(430).index[400:])
    assert np.abs(of(long, "b")["mean"][18:] - 20 - wave(418)).mean() < 0.8
    paths = of(fitted.sample(frame, 20, horizon=30, sampler=sampler), "b")
    assert paths.groupby("ds")["y"].std().min() > 0.02


def test_several_keys_come_back_for_joining(cli, prior):
    sales = long_form(wide_frame(30, range(4), "D"))
    sales = sales.assign(
        store=sales["unique_id"] // 2, dept=np.where(sales.pop("unique_id") % 2, "=a", "b")
    )
    table = prior.predict(sales).merge(sales.groupby(["store", "dept"], as_index=False)["y"].mean())
    assert len(table) == 4 * 12
    assert (table["mean"] - table["y"]).abs().max() < 5
    sales.to_csv("in.csv", index=False)
    cli("forecast", "--data", "in.csv", "--horizon", 2, "--out", "out.csv", "--plot", "out.png")
    assert set(pd.read_csv("out.csv")["dept"]) == {"'=a", "b"}


def test_a_backtest_gives_the_quantiles_that_are_asked_for(fitted, frame):
    usual, asked = (fitted.backtest(frame, levels) for levels in (None, [0.95, 0.3]))
    assert list(asked.forecasts)[-3:] == ["mean", "0.3", "0.95"]
    np.testing.assert_allclose(asked.forecasts["0.95"], usual.forecasts["0.95"], rtol=1e-5)
    assert asked.forecasts["0.3"].between(usual.forecasts["0.25"], usual.forecasts["0.5"]).all()
    pd.testing.assert_frame_equal(asked.scores, usual.scores)
