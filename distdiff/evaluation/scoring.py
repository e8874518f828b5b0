"""Score a predictor and the baselines on the same rows."""

import math
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

from distdiff.config.schema import EvaluationConfig
from distdiff.data.windows import Batch, Windows
from distdiff.evaluation.baselines import Baseline
from distdiff.evaluation.metrics import (
    INTERVAL_LEVELS,
    POINT_SCORES,
    SCORES,
    forecast_terms,
    point_terms,
    total,
)
from distdiff.evaluation.predictor import Predictor

MODEL = "distdiff"
Progress = Callable[[int, int], None]  # (done, of)


def bounded(
    windows: Windows, predictor: Predictor, settings: EvaluationConfig, season: int
) -> Windows:
    """The windows at the given stride, or at the smallest one that the budget allows."""
    stride = settings.stride
    if stride is None:
        flops = len(windows) * predictor.flops_per_row(settings.sampler, settings.samples)
        stride = max(1, math.ceil(flops / (settings.teraflops * 1e12)))
        while math.gcd(stride, season) > 1:  # or only some hours of the day would be scored
            stride += 1
    return windows.strided(stride)


def scored_batches(
    predictor: Predictor,
    baselines: Mapping[str, Baseline],
    windows: Windows,
    rows: Tensor,
    settings: EvaluationConfig,
) -> Iterator[tuple[Batch, dict[str, Tensor]]]:
    """Each batch, with the terms of the model and of every baseline."""
    for batch in predictor.chunks(windows, rows, settings.sampler, settings.samples):
        forecast = predictor.forecast(batch, settings.sampler, settings.samples, INTERVAL_LEVELS)
        terms = {MODEL: forecast_terms(forecast, batch.target)}
        for name, baseline in baselines.items():
            terms[name] = point_terms(baseline(batch.context), batch.target)
        yield batch, terms


def score_sums(
    predictor: Predictor,
    baselines: Mapping[str, Baseline],
    windows: Windows,
    rows: Tensor,
    settings: EvaluationConfig,
    progress: Progress | None = None,
) -> dict[str, Tensor]:
    """Sums over `rows`, which may be none, for `averages`."""
    widths = {MODEL: len(SCORES)} | dict.fromkeys(baselines, len(POINT_SCORES))
    sums = {
        name: torch.zeros(1 + width, dtype=torch.float64, device=windows.device)
        for name, width in widths.items()
    }
    done = 0
    for batch, terms in scored_batches(predictor, baselines, windows, rows, settings):
        for name in sums:
            sums[name] += total(terms[name])
        done += len(batch.key)
        if progress:
            progress(done, len(rows))
    return sums
