"""What validation keeps: which covariates, and which members with what weights.

Training can hurt, so the prior gives up only as much weight as the evidence carries. A ridge
regression errs differently from a network, above all on little data, so a mix often beats both. And
where a series is close to a random walk, a network can win one validation period by luck and lose
the next, so a naive forecast keeps the weight until the others' skill stands clear of the noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from distdiff.data.dataset import Dataset
from distdiff.forecasting.ensemble import Ensemble, Network
from distdiff.models.inference import Inference
from distdiff.models.scale_free import scale_free_loss
from distdiff.models.simple import Naive, Ridge, naive_forecasts
from distdiff.runtime.journal import Journal
from distdiff.training.calibrating import Forecasts, share_of_new, weight_of_evidence

FEW_HORIZONS = 5
_SHARES = [eighths / 8 for eighths in range(9)]
_LEAST_LEARNT = 0.1  # of the weight; without any, later updates would have nothing to train
_RIDGE_SHARES = [sixteenths / 16 for sixteenths in range(9)]  # the networks keep at least half
_CLEAR = 2.0  # standard errors; trust starts here, and is whole at twice as many
_COVARIATE_ROWS = 1024


def _with_ridge(ensemble: Ensemble, ridge: Ridge, held_out: Forecasts) -> Ensemble:
    def loss(mix: Ensemble) -> float:  # MSE times MAE, as for the choice of an epoch
        error = held_out.combined(mix)[0] - held_out.batch.target
        return float(error.square().nanmean() * error.abs().nanmean())

    return min((ensemble.joined(ridge, share) for share in _RIDGE_SHARES), key=loss)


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


def earned_share(held: Ensemble, rival: Ensemble, held_out: Forecasts) -> float:
    """The rival's best share, as far as its gain is clear of the noise and the period is long."""

    def losses(share: float) -> Tensor:
        centre, offsets = held_out.combined(held.joined(rival, share))
        return scale_free_loss(centre[..., None] + offsets, held_out.batch).double()

    each = torch.stack([losses(share) for share in _SHARES])
    best = int(each.mean(1).argmin())
    gains, stretches = each[0] - each[best], held_out.elapsed // held_out.windows.horizon
    noise = max(_variance(gains - gains.mean(), c) for c in (stretches, held_out.batch.series))
    clear = min(float(gains.sum()) / (_CLEAR * noise**0.5), 1.0) if noise else 0.0
    return _SHARES[best] * clear * weight_of_evidence(held_out.dataset.validation_spans) ** 0.5


def choose_members(trained: Network, ridge: Ridge | None, held_out: Forecasts) -> Ensemble:
    """A network with the simple forecasts that help it."""
    ensemble = Ensemble((trained,))
    ensemble = _with_ridge(ensemble, ridge, held_out) if ridge else ensemble
    return _with_naive(ensemble, held_out) if held_out.dataset.config.model.shrinkage else ensemble


def beside(held: Ensemble, learnt: Ensemble, held_out: Forecasts) -> Ensemble:
    """What was learnt takes the weight that it earns from the prior, or from a fit of the prior."""
    least = _LEAST_LEARNT if held.members == (held.untouched,) else 0.0
    share = max(earned_share(held, learnt, held_out), least)
    return learnt.joined(held, 1 - share) if share else held


def reweigh(ensemble: Ensemble, newer: Forecasts) -> Ensemble:
    """Move the prior's weight towards what newer outcomes call for."""
    if not (untouched := ensemble.untouched):
        return ensemble
    learnt, old = ensemble.without(untouched)
    new = 1 - max(earned_share(Ensemble((untouched,)), learnt, newer), _LEAST_LEARNT)
    return learnt.joined(untouched, old + share_of_new(newer.dataset)[1] * (new - old))


def drop_useless_covariates(inference: Inference, dataset: Dataset, journal: Journal) -> None:
    """Switch off, one by one, each covariate without which validation is no worse.

    One that never moved in training has not had its chance, and stays for the newer rows.
    """
    if (encoder := inference.network.covariates) is None or inference.network.in_context:
        return
    windows = dataset.validation
    seen = dataset.train.gather(dataset.train.evenly_spaced(_COVARIATE_ROWS)).history.covariates
    assert seen is not None
    moved = seen.nan_to_num(-torch.inf).amax((0, 1)) > seen.nan_to_num(torch.inf).amin((0, 1))
    rows = journal.ranks.shard(windows.evenly_spaced(_COVARIATE_ROWS))
    batches = list(inference.chunks(windows, rows, 1))

    def error() -> Tensor:
        total = torch.zeros((), dtype=torch.float64, device=windows.device)
        for batch in batches:
            total += (inference.marginals(batch).centre - batch.target).abs().nansum()
        return journal.ranks.sum(total)

    least = float(journal.tensor("error", error))
    for _, span in windows.panel.encoding.spans():
        if not moved[span].any():
            continue
        encoder.active[span] = 0
        if (without := float(journal.tensor("error", error))) < least:
            least = without
        else:
            encoder.active[span] = 1
