"""Score a rival on the same splits, windows and metrics as the forecaster."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from distdiff.data.batch import Batch
from distdiff.data.dataset import Dataset
from distdiff.errors import unknown
from distdiff.evaluation.metrics import (
    INTERVAL_LEVELS,
    averages,
    forecast_terms,
    point_terms,
    total,
)
from distdiff.evaluation.scoring import asked_stride, simple_baselines
from distdiff.methods.simple import Simple, fitting_rows
from distdiff.model.calibration.intervals import at_levels
from distdiff.model.marginals import Forecast, even_levels
from distdiff.networks.quantiles import NORMAL_SCORES
from distdiff.runtime.ranks import Ranks
from distdiff.studies.peers import PEERS, Peer

GAUSSIAN = "linear Gaussian"
_CHUNK_VALUES = 4_000_000
Terms = Callable[[Batch, Tensor], Tensor]  # from a batch and its rows' numbers


def _gaussian(linear: Simple, dataset: Dataset) -> Terms:
    """Normal residuals around the linear map, with a deviation per series and lead."""
    fitted = dataset.validation.gather(fitting_rows(dataset.validation))
    terms = point_terms(linear.forecast(fitted).centre, fitted.target)
    sums = terms.new_zeros(len(dataset.panel), *terms.shape[1:]).index_add_(0, fitted.series, terms)
    deviation = (sums[..., 1] / sums[..., 0]).sqrt().nan_to_num(1.0)
    offsets = deviation[..., None] * deviation.new_tensor(NORMAL_SCORES)
    levels = even_levels(dataset.config.evaluation.samples)

    def score(batch: Batch, _rows: Tensor) -> Tensor:
        mean = linear.forecast(batch).centre
        quantiles = mean[..., None] + offsets[batch.series]
        forecast = Forecast(
            mean, at_levels(quantiles, levels), at_levels(quantiles, INTERVAL_LEVELS)
        )
        return forecast_terms(forecast, batch.target)

    return score


def score_baseline(name: str, dataset: Dataset) -> dict[str, Any]:
    config = dataset.config
    windows = dataset.test.strided(asked_stride(config, dataset.test, dataset.season) or 1)
    simple = simple_baselines(dataset.train, dataset.season, ranks := Ranks.alone(windows.device))
    terms: Terms
    if name in PEERS:
        means = Peer.fit(name, dataset, config.training.max_steps).forecast(windows)
        terms = lambda batch, rows: point_terms(means[rows].to(batch.target), batch.target)  # noqa: E731
    elif name == GAUSSIAN:
        terms = _gaussian(simple["least squares"], dataset)
    elif name in simple:
        terms = lambda batch, _: point_terms(simple[name].forecast(batch).centre, batch.target)  # noqa: E731
    else:
        raise unknown("baseline", name, [*simple, GAUSSIAN, *PEERS])
    size = max(1, _CHUNK_VALUES // (windows.horizon * config.evaluation.samples))
    sums = ranks.map_chunks(
        lambda rows: total(terms(windows.gather(rows), rows)), torch.arange(len(windows)), size
    )
    return averages(reduce(torch.add, sums)) | {
        "windows": windows.windows,
        "stride": windows.stride,
    }
