"""Scores as sums over values, so that chunks and ranks simply add up."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from distdiff.model.marginals import Forecast
from distdiff.networks.quantiles import pinball

SCORES = ("mse", "mae", "crps", "coverage_50", "coverage_90")
UNIT_POWERS = (2, 1, 1, 0, 0)  # how each of them grows with the size of the values
POINT_SCORES = SCORES[:2]
INTERVAL_LEVELS = (0.05, 0.25, 0.75, 0.95)
_CACHED_VALUES = 2**19  # a CPU is several times as fast on slices that stay in its cache


def crps(samples: Tensor, target: Tensor) -> Tensor:
    """The empirical CRPS. For ascending x, ΣΣ|x_i - x_j| = 2 Σ (2i - S - 1) x_i."""
    count = samples.shape[-1]
    if (
        samples.is_cpu
        and samples.ndim > 1
        and samples.numel() > _CACHED_VALUES
        and len(samples) > 1
    ):
        rows = max(_CACHED_VALUES // samples[0].numel(), 1)
        return torch.cat([*map(crps, samples.split(rows), target.split(rows))])
    errors = samples - target[..., None]
    weights = 2 * torch.arange(count, device=samples.device, dtype=errors.dtype) + 1 - count
    spread = errors @ weights / count**2
    return errors.abs_().mean(-1) - spread


def quantile_terms(samples: Tensor, target: Tensor) -> Tensor:
    """Σ|y|, and twice the summed pinball loss at 0.05, ..., 0.95, from [rows, samples, horizon].

    The second over the first is the normalised CRPS of GluonTS, which takes the nearest sample for
    a quantile.
    """
    levels = torch.arange(1, 20, dtype=torch.float64) / 20
    nearest = (levels * (samples.shape[1] - 1)).round().long()
    loss = pinball(samples.sort(1).values[:, nearest].movedim(1, 0) - target, levels)
    return torch.stack([target.abs().sum(), loss.sum()])


def variogram_score(values: Tensor) -> Tensor:
    """Compute the variogram score of order 1/2 (Scheuerer and Hamill, 2015), as a mean over pairs.

    `values` is [values, 1 + samples], with the outcome first.
    """

    def apart(one: Tensor) -> Tensor:
        return (one[:, None] - one).abs().sqrt()

    outcome, *samples = values.T
    expected = sum(map(apart, samples)) / len(samples)
    return (apart(outcome) - expected).square().mean()


def _observed_terms(terms: list[Tensor], target: Tensor) -> Tensor:
    stacked = torch.stack([torch.ones_like(target), *terms], dim=-1)
    return stacked.masked_fill_(target.isnan()[..., None], 0)


def point_terms(mean: Tensor, target: Tensor) -> Tensor:
    """[rows, horizon, 3]: a count of 1, then `POINT_SCORES`; zeros where the target is missing."""
    error = mean - target
    return _observed_terms([error.square(), error.abs()], target)


def forecast_terms(forecast: Forecast, target: Tensor) -> Tensor:
    """The same with all `SCORES`, for a forecast whose first levels are `INTERVAL_LEVELS`."""
    error = forecast.mean - target
    q05, q25, q75, q95 = forecast.quantiles[..., : len(INTERVAL_LEVELS)].unbind(-1)
    inside = [
        ((low <= target) & (target <= high)).float() for low, high in ((q25, q75), (q05, q95))
    ]
    miss = error if forecast.median is None else forecast.median - target
    terms = [error.square(), miss.abs(), crps(forecast.samples, target), *inside]
    return _observed_terms(terms, target)


def total(terms: Tensor) -> Tensor:
    return terms.sum(dim=1).sum(dim=0, dtype=torch.float64).cpu()


def added(parts: Iterable[Mapping[str, Tensor]]) -> dict[str, Tensor]:
    """Add up the tensors of each name."""
    sums: dict[str, Tensor] = {}
    for part in parts:
        sums |= {name: sums.get(name, 0) + value for name, value in part.items()}
    return sums


def averages(sums: Tensor) -> dict[str, float]:
    """Scores from the `total` of terms."""
    return dict(zip(SCORES, (sums[1:] / sums[0]).tolist(), strict=False))
