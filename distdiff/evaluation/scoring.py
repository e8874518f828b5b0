"""Score a predictor and the baselines on the same rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from distdiff.data.batch import Batch
from distdiff.data.windows import Windows, coprime_stride
from distdiff.evaluation.metrics import (
    INTERVAL_LEVELS,
    POINT_SCORES,
    SCORES,
    forecast_terms,
    point_terms,
    total,
)
from distdiff.forecasting.marginals import Forecast
from distdiff.forecasting.samplers import Predictor
from distdiff.models.simple import Ridge, Simple, naive_forecasts

if TYPE_CHECKING:
    from distdiff.runtime.ranks import Ranks

MODEL = "distdiff"
OnProgress = Callable[[int, int], None]  # (done, of)


def simple_baselines(train: Windows, season: int, ranks: Ranks | None = None) -> dict[str, Simple]:
    """The forecasts that a model has to beat."""
    ridge = {"least squares": Ridge.fit(train, ranks)} if len(train) else {}
    return {**naive_forecasts(season, train.context), **ridge}


def within_budget(windows: Windows, predictor: Predictor, season: int) -> Windows:
    """The windows at the given stride, or at the smallest one that the budget allows."""
    settings, flops = predictor.config.evaluation, len(windows) * predictor.flops_per_row
    least = flops / (settings.teraflops * 1e12)
    return windows.strided(settings.stride or coprime_stride(least, season))


def scored_batches(
    predictor: Predictor, baselines: Mapping[str, Simple], windows: Windows, rows: Tensor
) -> Iterator[tuple[Batch, Forecast, dict[str, Tensor]]]:
    """Each batch, with the model's forecast, its terms and those of every baseline."""
    for batch in predictor.chunks(windows, rows):
        forecast = predictor.forecast(batch, INTERVAL_LEVELS)
        terms = {MODEL: forecast_terms(forecast, batch.target)}
        for name, baseline in baselines.items():
            terms[name] = point_terms(baseline.forecast(batch).centre, batch.target)
        yield batch, forecast, terms


def score_sums(
    predictor: Predictor,
    baselines: Mapping[str, Simple],
    windows: Windows,
    rows: Tensor,
    progress: OnProgress | None = None,
) -> dict[str, Tensor]:
    """Sums over `rows`, which may be none, for `averages`."""
    widths = {MODEL: len(SCORES)} | dict.fromkeys(baselines, len(POINT_SCORES))
    sums = {
        name: torch.zeros(1 + width, dtype=torch.float64, device=windows.device)
        for name, width in widths.items()
    }
    done = 0
    for batch, _, terms in scored_batches(predictor, baselines, windows, rows):
        for name in sums:
            sums[name] += total(terms[name])
        done += len(batch.key)
        if progress:
            progress(done, len(rows))
    return sums
