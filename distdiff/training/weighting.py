"""What validation keeps: which covariates, and which members with what weights.

Tuning can hurt, so the untouched prior may stay. A ridge regression errs differently from a
network, above all on little data, so a mix often beats both. And where a series is close to a
random walk, a network can win one validation period by luck and lose the next, so a naive forecast
keeps the weight until the others' skill stands clear of the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from distdiff.data.batch import Batch
from distdiff.data.windows import Windows
from distdiff.forecasting.ensemble import Ensemble, Member, Network
from distdiff.models.inference import Inference
from distdiff.models.scale_free import scale_free_loss
from distdiff.models.simple import Naive, Ridge, naive_forecasts
from distdiff.runtime.journal import Journal
from distdiff.training.calibrating import Forecasts

FEW_HORIZONS = 5
_UNTOUCHED_SHARES = [1.0, 0.75, 0.5, 0.25, 0.0]
_RIDGE_SHARES = [sixteenths / 16 for sixteenths in range(9)]  # the networks keep at least half
_CLEAR = 2.0  # standard errors; trust starts here, and is whole at twice as many
_COVARIATE_ROWS = 1024


def _point_loss(centre: Tensor, _offsets: Tensor, batch: Batch) -> Tensor:
    """MSE times MAE, as for the choice of an epoch."""
    error = centre - batch.target
    return error.square().nanmean() * error.abs().nanmean()


def _quantile_loss(centre: Tensor, offsets: Tensor, batch: Batch) -> Tensor:
    return scale_free_loss(centre[..., None] + offsets, batch).mean()


def _best_mix(
    ensemble: Ensemble,
    member: Member,
    shares: list[float],
    loss: Callable[[Tensor, Tensor, Batch], Tensor],
    held_out: Forecasts,
) -> Ensemble:
    mixes = (ensemble.joined(member, share) for share in shares)
    return min(mixes, key=lambda mix: float(loss(*held_out.combined(mix), held_out.batch)))


def _variance(influence: Tensor, clusters: Tensor) -> float:
    """The cluster-robust variance of a sum, or 0 where there is only one cluster."""
    sums = torch.bincount(clusters.expand_as(influence).flatten(), influence.flatten())
    count = int(sums.count_nonzero())
    return float(sums.square().sum()) * count / (count - 1) if count > 1 else 0.0


class Skill(NamedTuple):
    """The least-squares weight of the network's move off the naive forecast: Σ m·o / Σ m²."""

    weight: float
    variance: float

    @classmethod
    def of(cls, move: Tensor, outcome: Tensor, periods: Tensor, series: Tensor) -> "Skill":
        """`outcome` is the truth's move, and `periods` numbers horizon-long stretches of time.

        All are [rows, horizon], but `series` is [rows].
        """
        move, outcome = move.double() * ~outcome.isnan(), outcome.double().nan_to_num()
        energy = move.square().sum()
        if energy == 0:
            return cls(1.0, 0.0)
        weight = float((move * outcome).sum() / energy)
        influence = move * (outcome - weight * move) / energy
        variance = max(_variance(influence, periods), _variance(influence, series[:, None]))
        return cls(weight, variance)

    def trust(self, least_variance: float = 0.0) -> float:
        """With margin m = 2 standard errors: clip(weight / m - 1, 0, 1) · min(weight + m, 1)."""
        margin = max(_CLEAR * max(self.variance, least_variance) ** 0.5, 1e-12)
        if self.weight <= margin:
            return 0.0
        return min(self.weight / margin - 1, 1.0) * min(self.weight + margin, 1.0)


def _skill(ensemble: Ensemble, naive: Naive, forecasts: Forecasts) -> Skill:
    batch, base = forecasts.batch, forecasts.of(naive).centre
    horizon = batch.history.horizon
    stretches = (forecasts.elapsed[:, None] + torch.arange(horizon)) // horizon
    move = forecasts.combined(ensemble)[0] - base
    return Skill.of(move, batch.target - base, stretches, batch.series)


def _with_naive(ensemble: Ensemble, held_out: Forecasts) -> Ensemble:
    dataset, target = held_out.dataset, held_out.batch.target
    naive = min(
        naive_forecasts(dataset.season, held_out.windows.context).values(),
        key=lambda naive: float((held_out.of(naive).centre - target).square().nanmean()),
    )
    least_variance, spans = 0.0, dataset.validation_spans
    if spans.max() < FEW_HORIZONS:
        # So short a period cannot show how skill varies over time; the training split can.
        longer = dataset.borders[:, 0].sum() / target.shape[1] / spans.sum()
        least_variance = _skill(ensemble, naive, held_out.of_training).variance * float(longer)
    return ensemble.joined(naive, 1 - _skill(ensemble, naive, held_out).trust(least_variance))


def choose_members(
    trained: Network, untouched: Network | None, ridge: Ridge | None, held_out: Forecasts
) -> Ensemble:
    """Each candidate in turn takes a share of the weight from those before it."""
    ensemble = Ensemble((trained,))
    if untouched:
        ensemble = _best_mix(ensemble, untouched, _UNTOUCHED_SHARES, _quantile_loss, held_out)
    if ridge:
        ensemble = _best_mix(ensemble, ridge, _RIDGE_SHARES, _point_loss, held_out)
    return _with_naive(ensemble, held_out) if held_out.dataset.config.model.shrinkage else ensemble


def drop_useless_covariates(inference: Inference, windows: Windows, journal: Journal) -> None:
    """Switch off, one by one, each covariate without which validation is no worse."""
    if (encoder := inference.network.covariates) is None:
        return
    rows = journal.ranks.shard(windows.evenly_spaced(_COVARIATE_ROWS))
    batches = list(inference.chunks(windows, rows, 1))

    def error() -> Tensor:
        total = torch.zeros((), dtype=torch.float64, device=windows.device)
        for batch in batches:
            total += (inference.marginals(batch).centre - batch.target).abs().nansum()
        return journal.ranks.sum(total)

    least = float(journal.tensor("error", error))
    for _, span in windows.panel.encoding.spans():
        encoder.active[span] = 0
        if (without := float(journal.tensor("error", error))) < least:
            least = without
        else:
            encoder.active[span] = 1
