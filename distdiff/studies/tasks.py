"""Measures on the last windows of a file, each one horizon long, as fev-bench cuts them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from distdiff.config import Config, changed
from distdiff.data.panel import Panel
from distdiff.evaluation.metrics import crps
from distdiff.forecasting.ahead import NextHorizon, from_own_ends
from distdiff.forecasting.trained import TrainedModel
from distdiff.studies.held_back import DECILES, method_model, read_file
from distdiff.studies.spec import Method, SeriesFile

_LEAST_VALUES, _TAILS = 3, (0.99, 0.999)
_PATHS, _SUMMED_SERIES, _CORRELATIONS = 200, 24, (0.8, 0.9, 0.95)


class Window(NamedTuple):
    past: Panel  # each series up to its last value
    late: np.ndarray  # [series] the steps from there to the window
    outcome: np.ndarray  # [series, horizon]
    scale: np.ndarray  # [series] the mean change over a season in the past; NaN for none


def _window(panel: Panel, steps: int, horizon: int, season: int) -> Window:
    """The one that begins so many steps before the file ends."""
    cuts = panel.ends.max() - steps - panel.clocks
    kept = np.flatnonzero(panel.observed(cuts) >= _LEAST_VALUES)
    ends, scale, outcome = cuts[kept], np.zeros(len(kept)), np.full((len(kept), horizon), np.nan)
    for row, index in enumerate(kept.tolist()):
        before, after = np.split(panel.series(index), [cuts[index]])
        outcome[row, : len(after)] = after[:horizon]
        ends[row] = np.flatnonzero(~np.isnan(before))[-1] + 1
        scale[row] = pd.Series(before).diff(season).abs().mean()
    past = panel.select(kept).between(0 * ends, ends)
    return Window(past, cuts[kept] - ends, outcome, np.where(scale > 0, scale, np.nan))


def _rolled(
    file: SeriesFile, method: Method, config: Config, folder: Path
) -> Iterator[tuple[TrainedModel, Window]]:
    """A model learns once, before the first window."""
    panel, horizon, model = read_file(file, config), config.data.horizon, None
    for steps in range(file.test_steps or horizon, 0, -horizon):
        window = _window(panel, steps, horizon, file.season)
        model = model or method_model(config, method, window.past, folder)
        yield model, window


def _quantiles(model: TrainedModel, window: Window, levels: list[float]) -> np.ndarray:
    """[series, horizon, levels]."""
    found = np.full((*window.outcome.shape, len(levels)), np.nan)
    scored, horizon = ~np.isnan(window.outcome).all(1), window.outcome.shape[1]
    for late in np.unique(window.late[scored]).tolist():
        rows = np.flatnonzero(scored & (window.late == late))
        ahead = NextHorizon.of(
            model,
            model.config,
            window.past.select(rows),
            horizon=late + horizon,
            catching_up=from_own_ends,
        )
        table = ahead.quantiles(levels).iloc[:, 3 : 3 + len(levels)]
        found[rows] = table.to_numpy(float).reshape(len(rows), -1, len(levels))[:, late:]
    return found


def windows(file: SeriesFile, method: Method, config: Config, folder: Path) -> dict[str, Any]:
    """SQL is twice the deciles' pinball loss, over the scale. It is averaged within each target
    column, then over the columns, and then over the windows."""
    means = []
    for model, window in _rolled(file, method, config, folder):
        quantiles = _quantiles(model, window, [*DECILES.tolist(), *_TAILS])
        over = (window.outcome[..., None] - quantiles) / window.scale[:, None, None]
        over, tails = np.split(over, [len(DECILES)], 2)
        losses = 2 * np.maximum(DECILES * over, (DECILES - 1) * over).mean(2)
        inside = np.where(np.isnan(losses), np.nan, (over[..., 0] >= 0) & (over[..., -1] <= 0))
        columns = [name.partition("/")[2] for name in window.past.names]
        each = pd.DataFrame({"sql": losses.ravel(), "coverage_80": inside.ravel()})
        for level, misses in zip(_TAILS, tails.reshape(-1, len(_TAILS)).T, strict=True):
            each[f"above_{level}"] = np.heaviside(misses, 0)
        means.append(each.groupby(np.repeat(columns, losses.shape[1])).mean().mean())
    return pd.DataFrame(means).mean().to_dict()


def _by_copula(paths: torch.Tensor, correlation: float) -> torch.Tensor:
    """The same values at each lead, joined as in an autoregression with this correlation."""
    leads = torch.arange(paths.shape[2])
    factor = torch.linalg.cholesky(correlation ** (leads[:, None] - leads).abs().double())
    noise = torch.randn(paths.shape, generator=torch.Generator().manual_seed(0)).double() @ factor.T
    return paths.sort(1).values.gather(1, noise.argsort(1).argsort(1))


def path_sums(file: SeriesFile, method: Method, config: Config, folder: Path) -> dict[str, Any]:
    """The CRPS of the sum over the horizon, over that of Gaussian copulas with the same margins."""
    scores = []
    for model, window in _rolled(file, method, config, folder):
        whole = np.flatnonzero(
            np.isfinite(window.outcome.sum(1) + window.scale) & ~window.late.astype(bool)
        )
        if not len(rows := whole[:: 1 + len(whole) // _SUMMED_SERIES]):
            continue
        sampling = changed(model.config, {"evaluation.samples": _PATHS})
        ahead = NextHorizon.of(model, sampling, window.past.select(rows), catching_up=from_own_ends)
        own = torch.tensor(ahead.all_samples())
        rivals, truth = (_by_copula(own, c) for c in _CORRELATIONS), window.outcome[rows].sum(1)
        losses = [crps(p.sum(2).sort().values, torch.tensor(truth)).numpy() for p in (own, *rivals)]
        scores.append(np.stack(losses, 1) / window.scale[rows, None])
    ours, *theirs = np.concatenate(scores).mean(0)
    return {f"over_copula_of_{c}": ours / one for c, one in zip(_CORRELATIONS, theirs, strict=True)}
