"""Score a predictor and the baselines on the same rows."""

from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

from distdiff.config.schema import EvaluationConfig
from distdiff.data.batch import Batch
from distdiff.data.windows import Windows, coprime_stride
from distdiff.evaluation.baselines import Baseline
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

MODEL = "distdiff"
OnProgress = Callable[[int, int], None]  # (done, of)


def within_budget(
    windows: Windows, predictor: Predictor, settings: EvaluationConfig, season: int
) -> Windows:
    """The windows at the given stride, or at the smallest one that the budget allows."""
    flops = len(windows) * predictor.flops_per_row(settings.sampler, settings.samples)
    least = flops / (settings.teraflops * 1e12)
    return windows.strided(settings.stride or coprime_stride(least, season))


def scored_batches(
    predictor: Predictor,
    baselines: Mapping[str, Baseline],
    windows: Windows,
    rows: Tensor,
    settings: EvaluationConfig,
) -> Iterator[tuple[Batch, Forecast, dict[str, Tensor]]]:
    """Each batch, with the model's forecast, its terms and those of every baseline."""
    for batch in predictor.chunks(windows, rows, settings.sampler, settings.samples):
        forecast = predictor.forecast(batch, settings.sampler, settings.samples, INTERVAL_LEVELS)
        terms = {MODEL: forecast_terms(forecast, batch.target)}
        for name, baseline in baselines.items():
            terms[name] = point_terms(baseline(batch.context), batch.target)
        yield batch, forecast, terms


def score_sums(
    predictor: Predictor,
    baselines: Mapping[str, Baseline],
    windows: Windows,
    rows: Tensor,
    settings: EvaluationConfig,
    progress: OnProgress | None = None,
) -> dict[str, Tensor]:
    """Sums over `rows`, which may be none, for `averages`."""
    widths = {MODEL: len(SCORES)} | dict.fromkeys(baselines, len(POINT_SCORES))
    sums = {
        name: torch.zeros(1 + width, dtype=torch.float64, device=windows.device)
        for name, width in widths.items()
    }
    done = 0
    for batch, _, terms in scored_batches(predictor, baselines, windows, rows, settings):
        for name in sums:
            sums[name] += total(terms[name])
        done += len(batch.key)
        if progress:
            progress(done, len(rows))
    return sums
