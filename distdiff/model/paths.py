"""Sample paths, of which sample k of all series is one future.

A calibrated path takes its values from the calibrated quantiles, at normal scores that a Gaussian
copula draws. That copula is fitted to the model's own errors just before the origin.
"""

from dataclasses import replace

import torch
from torch import Tensor

from distdiff.config.loading import resolved
from distdiff.data.batch import Batch
from distdiff.data.windows import Windows
from distdiff.diffusion.grid import FULL
from distdiff.model.calibration.dependence import (
    NETWORK_PATHS,
    GaussianCopula,
    fit_copula,
    rank_scores,
)
from distdiff.model.calibration.intervals import at_scores, scores_of
from distdiff.model.model import Model
from distdiff.runtime.keyed import derive, normal, uniform

_ORIGINS, _STEPS = (4, 40), 4096  # the fewest and the most earlier horizons, and their steps
_SAMPLED_ORIGINS = _EARLIER_SAMPLES = 16  # where each forecast is read from samples, and so is dear
# With less of today's history, a forecast errs in other ways.
_LEAST_HISTORY, _LEAST_SHARE = 8, 0.25
_RANKED_PATHS = 32  # fewer paths than this give ranks that say little
_LARGEST_ERROR = 3.0


def earlier_origins(model: Model, horizon: int) -> int:
    """Count the horizons before an origin whose errors the copula is fitted to."""
    most = _SAMPLED_ORIGINS if any(one.sampled for one in model.networks) else _ORIGINS[1]
    return min(max(_STEPS // horizon, _ORIGINS[0]), most)


def _earlier_errors(model: Model, batch: Batch, windows: Windows) -> Tensor:
    """Give [rows, origins, horizon] normal scores of the outcomes before each row's origin."""
    horizon, fewer = batch.history.horizon, min(model.config.model.samples, _EARLIER_SAMPLES)
    back = torch.arange(earlier_origins(model, horizon), 0, -1, device=batch.origin.device)
    origins = batch.origin - horizon * back[:, None]
    usable = origins >= (batch.origin * _LEAST_SHARE).clamp(min=_LEAST_HISTORY)
    plain = replace(model, tracker=None, config=resolved(model.config, {"model.samples": fewer}))
    size = windows.width * plain.largest.chunk_size(windows, plain.largest.draws)
    errors = batch.context.new_full((*usable.shape, horizon), torch.nan)
    for places in usable.nonzero().split(size) if usable.any() else ():
        turn, row = places.T
        earlier = windows.at(batch.series[row], origins[turn, row], horizon)
        errors[turn, row] = scores_of(plain.quantiles(earlier, tails=False)[1], earlier.target)
    return errors.clamp(-_LARGEST_ERROR, _LARGEST_ERROR).transpose(0, 1)


def copula_of(model: Model, batch: Batch, windows: Windows) -> GaussianCopula:
    """Fit the copula of a batch from these windows."""
    paths = model.sampling.paths(batch, NETWORK_PATHS, stop=FULL)
    return fit_copula(_earlier_errors(model, batch, windows), paths)


def usual_copula(model: Model, batch: Batch, windows: Windows) -> GaussianCopula | None:
    """Fit one only where it is needed. A method that mixes series has joint paths of its own."""
    own = model.sampler != "calibrated" or model.sampling.method.mixes_series
    return None if own else copula_of(model, batch, windows)


def draw_scores(
    model: Model, batch: Batch, copula: GaussianCopula | None, start: int = 0
) -> Tensor:
    """Draw [rows, samples, horizon] normal scores in opposite pairs. Each `start` gives others.

    Without a copula, they are the ranks of the network's own paths.
    """
    seed, keys, samples = model.config.evaluation.seed, batch.key + start, model.samples
    if copula is None:
        count = max(samples, _RANKED_PATHS)
        paths = model.sampling.paths(batch._replace(key=keys), count, stop=FULL)
        return rank_scores(paths, uniform(keys, derive(seed, "slot"), count, 1))[:, :samples]
    pairs, horizon = -(-samples // 2), copula.mean.shape[1]
    shared = normal(keys.new_tensor([start]), derive(seed, "shared"), pairs, copula.lags)[0]
    drawn = copula.draw(shared, normal(keys, derive(seed, "private"), pairs, horizon))
    return torch.stack([drawn, 2 * copula.mean[:, None] - drawn], 2).flatten(1, 2)[:, :samples]


def values_at(model: Model, batch: Batch, scores: Tensor) -> Tensor:
    """Read the calibrated values at [rows, samples, horizon] normal scores."""
    return model.support(batch).keep(at_scores(model.quantiles(batch)[1], scores.mT).mT)


def draw_paths(model: Model, batch: Batch, copula: GaussianCopula | None = None) -> Tensor:
    """Draw [rows, samples, horizon] paths with the model's sampler."""
    if model.sampler != "calibrated":
        return model.reverse_paths(batch)
    return values_at(model, batch, draw_scores(model, batch, copula))


def path_chunk_size(model: Model, windows: Windows) -> int:
    """Count the indices that `draw_paths` can take at once."""
    if model.sampler != "calibrated":
        return model.chunk_size(windows)
    network, horizon = model.largest, windows.horizon
    drawn = max(model.samples * model.sampling.method.mixes_series, NETWORK_PATHS, network.draws)
    kept = model.samples + horizon * (earlier_origins(model, horizon) + 4) // 2
    return network.chunk_size(windows, drawn, kept)
