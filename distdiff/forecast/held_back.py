"""A study's measures of the application: fit on a file but for its end, and score that end.

The end is cut into windows of one horizon each, as fev-bench and the Chronos benchmark cut it.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import torch

from distdiff.config.catalogue import data_folder
from distdiff.config.loading import changed
from distdiff.config.schema import Config
from distdiff.data.calendar import Calendar
from distdiff.data.panel import Panel
from distdiff.evaluation.metrics import crps
from distdiff.forecast.forecaster import Forecaster
from distdiff.forecast.reading import read_panel
from distdiff.migrations import Record
from distdiff.model.files import holds_model
from distdiff.networks.quantiles import pinball
from distdiff.studies.spec import SeriesFile, StudyMethod
from distdiff.tuning.request import parse_duration

DECILES = np.arange(1, 10) / 10
_LEAST_VALUES, _TAILS = 3, (0.99, 0.999)
_PATHS, _SUMMED_SERIES, _CORRELATIONS = 200, 24, (0.8, 0.9, 0.95)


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


class Window(NamedTuple):
    past: Panel  # each series up to its last value
    late: np.ndarray  # [series] the steps from there to the window
    outcome: np.ndarray  # [series, horizon]
    scale: np.ndarray  # [series] the mean change over a season in the past; NaN for none

    @classmethod
    def of(cls, panel: Panel, steps: int, horizon: int, season: int) -> Self:
        """Cut the one that begins so many steps before the file ends."""
        cuts = panel.ends.max() - steps - panel.clocks
        kept = np.flatnonzero(panel.observed(cuts) >= _LEAST_VALUES)
        pasts = [pd.Series(panel.series(index)[: cuts[index]]) for index in kept.tolist()]
        ends = np.array([past.last_valid_index() + 1 for past in pasts])
        scale = np.array([past.diff(season).abs().mean() for past in pasts])
        outcome = panel.at(kept, cuts[kept, None] + np.arange(horizon))
        past = panel.select(kept).between(0 * ends, ends)
        return cls(past, cuts[kept] - ends, outcome, np.where(scale > 0, scale, np.nan))

    def errors(self, forecaster: Forecaster, levels: list[float]) -> np.ndarray:
        """Give [levels, series, horizon] quantiles less their outcomes."""
        found = np.full((*self.outcome.shape, len(levels)), np.nan)
        scored, horizon = ~np.isnan(self.outcome).all(1), self.outcome.shape[1]
        for late in np.unique(self.late[scored]).tolist():
            rows = np.flatnonzero(scored & (self.late == late))
            past = replace(self.past.select(rows), values_until=None)
            table = forecaster.predict(past, levels, horizon=late + horizon).iloc[
                :, 3 : 3 + len(levels)
            ]
            found[rows] = table.to_numpy(float).reshape(len(rows), -1, len(levels))[:, late:]
        return np.asarray(np.moveaxis(found, 2, 0) - self.outcome)


def _forecaster(config: Config, method: StudyMethod, past: Panel, folder: Path) -> Forecaster:
    """Methods that differ only in how they are scored share the model in the folder."""
    if method.pretrained:
        unused = ["static"] if method.covariates else ["static", "known", "observed"]
        config = changed(config, {"reading": dict.fromkeys(unused, ())})
        return Forecaster.pretrained(config.data.horizon, settings=config.asked)
    folder = folder / f"tuned-{parse_duration(method.tune):g}s" if method.tune else folder
    if not holds_model(folder):
        new = Forecaster(settings=config.asked)
        (new.tune(past, method.tune, out=folder / "search") if method.tune else new.fit(past)).save(
            folder
        )
    return Forecaster.load(folder)


def _windows(
    file: SeriesFile, method: StudyMethod, config: Config, folder: Path
) -> Iterator[tuple[Forecaster, Window]]:
    """A model learns once, before the first window."""
    panel, horizon, model = read_file(file, config), config.data.horizon, None
    for steps in range(file.test_steps or horizon, 0, -horizon):
        window = Window.of(panel, steps, horizon, file.season)
        model = model or _forecaster(config, method, window.past, folder)
        yield model, window


def _decile_scores(over: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each value's twice the pinball loss, and whether the 80% interval holds it."""
    losses = pinball(torch.tensor(over), torch.tensor(DECILES)).numpy()
    return losses, np.where(np.isnan(losses), np.nan, (over[0] <= 0) & (over[-1] >= 0))


def last_horizon(file: SeriesFile, method: StudyMethod, config: Config, folder: Path) -> Record:
    """Score the median's MASE and the deciles' weighted quantile loss."""
    model, window = next(
        _windows(file.model_copy(update={"test_steps": None}), method, config, folder)
    )
    losses, inside = _decile_scores(over := window.errors(model, DECILES.tolist()))
    return {
        "mase": np.nanmean(np.nanmean(np.abs(over[len(DECILES) // 2]), 1) / window.scale),
        "wql": np.nansum(losses) / np.nansum(np.abs(window.outcome)),
        "coverage_80": np.nanmean(inside),
    }


def windows(file: SeriesFile, method: StudyMethod, config: Config, folder: Path) -> Record:
    """Score SQL, which is the deciles' loss over the scale.

    It is averaged within each target column, then over the columns, and then over the windows.
    """
    means = []
    for model, window in _windows(file, method, config, folder):
        over = window.errors(model, [*DECILES.tolist(), *_TAILS]) / window.scale[:, None]
        each = dict(zip(("sql", "coverage_80"), _decile_scores(over[: len(DECILES)]), strict=True))
        for level, own in zip(_TAILS, over[len(DECILES) :], strict=True):
            each[f"above_{level}"] = np.heaviside(-own, 0)
        columns = np.repeat([name.partition("/")[2] for name in window.past.names], over.shape[2])
        means.append(
            pd.DataFrame({k: v.ravel() for k, v in each.items()}).groupby(columns).mean().mean()
        )
    return pd.DataFrame(means).mean().to_dict()


def rolling(file: SeriesFile, method: StudyMethod, config: Config, folder: Path) -> Record:
    """Backtest one forecast per horizon, and score them in the data's own units."""
    model, _ = next(_windows(file, method, config, folder))
    options: Record = {"update_every": method.update_every, "track": method.track}
    table = model.backtest(read_file(file, config), stride=model.horizon, **options).forecasts
    table = table.dropna(subset="y")
    return {
        "mae": float((table["y"] - table.get("0.5", table["mean"])).abs().mean()),
        "coverage_90": float(table["y"].between(table["0.05"], table["0.95"]).mean()),
        "windows": table["cutoff"].nunique(),
    }


def _by_copula(paths: torch.Tensor, correlation: float) -> torch.Tensor:
    """The same values at each lead, joined as in an autoregression with this correlation."""
    leads = torch.arange(paths.shape[2])
    factor = torch.linalg.cholesky(correlation ** (leads[:, None] - leads).abs().double())
    noise = torch.randn(paths.shape, generator=torch.Generator().manual_seed(0)).double() @ factor.T
    return paths.sort(1).values.gather(1, noise.argsort(1).argsort(1))


def path_sums(file: SeriesFile, method: StudyMethod, config: Config, folder: Path) -> Record:
    """Score the sum over the horizon by its CRPS, over that of copulas with the same margins."""
    scores = []
    for model, window in _windows(file, method, config, folder):
        whole = np.flatnonzero(
            np.isfinite(window.outcome.sum(1) + window.scale) & (window.late == 0)
        )
        if len(rows := whole[:: 1 + len(whole) // _SUMMED_SERIES]):
            table = model.sample(replace(window.past.select(rows), values_until=None), _PATHS)
            own = torch.tensor(table["y"].to_numpy()).view(len(rows), _PATHS, -1)
            rivals, truth = (_by_copula(own, c) for c in _CORRELATIONS), window.outcome[rows].sum(1)
            losses = [crps(p.sum(2).sort().values, torch.tensor(truth)) for p in (own, *rivals)]
            scores.append(np.stack(losses, 1) / window.scale[rows, None])
    ours, *theirs = np.concatenate(scores).mean(0)
    return {f"over_copula_of_{c}": ours / one for c, one in zip(_CORRELATIONS, theirs, strict=True)}
