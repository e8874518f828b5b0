"""Fit on a whole file but its end, as a user would, and score what was held back."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from distdiff.config import Config, changed
from distdiff.config.catalogue import SHIPPED_PRIOR, data_folder
from distdiff.data.calendar import Calendar
from distdiff.data.panel import Panel
from distdiff.evaluation.backtest import run_backtest
from distdiff.fitting.fit import fit
from distdiff.fitting.update import rolling_updates
from distdiff.forecasting.ahead import NextHorizon, from_own_ends
from distdiff.forecasting.model_files import holds_model
from distdiff.forecasting.stored import load_model, load_prior, save_model
from distdiff.forecasting.trained import TrainedModel
from distdiff.reading import read_panel
from distdiff.runtime.hardware import best_device
from distdiff.runtime.ranks import Ranks
from distdiff.studies.spec import Method, SeriesFile
from distdiff.tuning.request import parse_duration
from distdiff.tuning.search import tuned_model

DECILES = np.arange(1, 10) / 10


def read_file(file: SeriesFile, config: Config) -> Panel:
    panel = read_panel(data_folder() / file.path, config.reading)
    if file.frequency is None:
        return panel
    calendar, ends = Calendar.of(file.frequency), panel.ends
    starts = pd.DatetimeIndex([file.start or "2000-01-01"]).repeat(len(panel))
    starts = calendar.shift(starts, panel.clocks if file.start else -panel.lengths)
    dated = replace(panel, starts=starts, frequency=calendar.frequency)
    # A series that stopped before the last horizon has nothing to be scored on.
    return (
        dated.select(np.flatnonzero(ends > ends.max() - config.data.horizon))
        if file.start
        else dated
    )


def without_last(panel: Panel, steps: int) -> tuple[Panel, np.ndarray]:
    """The panel without its last steps on the calendar, and where each series was cut."""
    ends = panel.ends.max() - steps - panel.clocks
    return panel.between(0 * ends, ends), ends


def method_model(config: Config, method: Method, past: Panel, folder: Path) -> TrainedModel:
    """Methods that differ only in how they are scored share the model in the folder."""
    if method.pretrained:
        unused = ["static"] if method.covariates else ["static", "known", "observed"]
        config = changed(config, {"reading": dict.fromkeys(unused, ())})
        return load_prior(SHIPPED_PRIOR, best_device()).for_settings(config)
    seconds = method.tune and parse_duration(method.tune)
    folder = folder / f"tuned-{seconds:g}s" if seconds else folder
    if not holds_model(folder):
        tuned = tuned_model(config, past, seconds, folder=folder / "search") if seconds else None
        save_model(tuned or fit(config, past, Ranks(config.runtime)), folder)
    return load_model(folder, best_device())


def last_horizon(file: SeriesFile, method: Method, config: Config, folder: Path) -> dict[str, Any]:
    """MASE of the median and the deciles' weighted quantile loss, as in the Chronos benchmark."""
    panel, horizon = read_file(file, config), config.data.horizon
    past, ends = without_last(panel, horizon)
    model = method_model(config, method, past, folder)
    ahead = NextHorizon.of(model, model.config, past, catching_up=from_own_ends)
    deciles = ahead.values(DECILES.tolist())[..., 1:]
    outcome, scales = np.full((len(panel), horizon), np.nan), np.zeros(len(panel))
    for i, end in enumerate(ends):
        before, after = np.split(panel.series(i), [end])
        outcome[i, : len(after)] = after
        scales[i] = np.nanmean(np.abs(before[file.season :] - before[: -file.season]))
    over, seen = outcome[..., None] - deciles, ~np.isnan(outcome)
    pinball = np.maximum(DECILES * over, (DECILES - 1) * over).mean(-1)
    errors = np.nanmean(np.abs(over[..., len(DECILES) // 2]), axis=1)
    return {
        "mase": float(np.mean(errors[scales > 0] / scales[scales > 0])),
        "wql": float(2 * pinball[seen].sum() / np.abs(outcome[seen]).sum()),
        "coverage_80": float(((over[..., 0] >= 0) & (over[..., -1] <= 0))[seen].mean()),
    }


def rolling(file: SeriesFile, method: Method, config: Config, folder: Path) -> dict[str, Any]:
    """One forecast per horizon through the held-back steps, scored in the data's own units."""
    panel, horizon = read_file(file, config), config.data.horizon
    model = method_model(config, method, without_last(panel, file.test_steps or horizon)[0], folder)
    config = changed(model.config, {"evaluation.stride": horizon})
    table = run_backtest(
        model, config, panel, rolling_updates(config, method.update_every, track=method.track)
    )[1]
    table = table.dropna(subset="y")
    return {
        "mae": float((table["y"] - table.get("0.5", table["mean"])).abs().mean()),
        "coverage_90": float(table["y"].between(table["0.05"], table["0.95"]).mean()),
        "windows": table["cutoff"].nunique(),
    }
