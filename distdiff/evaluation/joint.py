"""Scores of whole paths: of their sums over series and over the horizon, and the energy score."""

from typing import Any

import torch
from torch import Tensor

from distdiff.data.windows import Windows
from distdiff.evaluation.metrics import (
    INTERVAL_LEVELS,
    POINT_SCORES,
    averages,
    forecast_terms,
    total,
)
from distdiff.forecasting.marginals import from_samples
from distdiff.forecasting.samplers import Predictor

SUMS = ("series", "horizon")


def _window(predictor: Predictor, windows: Windows, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The terms of both sums, and the energy score, of one origin's rows."""
    samples = predictor.samples
    summed = torch.zeros(1 + samples, windows.horizon, device=windows.device)
    squares, count, along = summed.new_zeros(2, samples), summed.new_zeros(windows.horizon), []
    for batch in predictor.chunks(windows, rows, paths=True):
        paths, truth = predictor.paths(batch), batch.target[:, None]
        along.append(
            total(forecast_terms(from_samples(paths.sum(2, True), INTERVAL_LEVELS), truth.sum(2)))
        )
        paths, count = paths * ~truth.isnan(), count + (~batch.target.isnan()).sum(0)
        summed += torch.cat([truth.nan_to_num(), paths], 1).sum(0)
        squares += (
            torch.stack([paths - truth.nan_to_num(), paths - paths.roll(1, 1)]).square().sum((1, 3))
        )
    outcome = summed[:1].masked_fill(count == 0, torch.nan)
    across = total(forecast_terms(from_samples(summed[None, 1:], INTERVAL_LEVELS), outcome))
    # E|x - y| - E|x - x'| / 2, per root of the number of values, so that sizes compare.
    to_truth, apart = (squares / count.sum()).sqrt().mean(1)
    return across, torch.stack(along).sum(0), to_truth - apart / 2


def joint_scores(predictor: Predictor, windows: Windows, most: int) -> list[dict[str, Any]]:
    """A record for each of `SUMS`, from at most this many origins, in standardised units."""
    parts = [
        _window(predictor, windows, rows[rows >= 0]) for rows in windows.at_shared_origins(most)
    ]
    across, along, energy = (torch.stack(part) for part in zip(*parts, strict=True))
    shared = {"energy": float(energy.nanmean()), "windows": len(parts)}
    return [
        {"sum_over": name}
        | {k: v for k, v in averages(sums.sum(0)).items() if k not in POINT_SCORES}
        | shared
        for name, sums in zip(SUMS, (across, along), strict=True)
    ]
