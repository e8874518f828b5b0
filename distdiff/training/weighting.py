"""The one rule that chooses an ensemble's members and their weights.

Candidates join in turn, the most trusted first. Each starts from a presumed share, and moves
towards the share that is best on validation data as far as the gain from that stands clear of the
noise. Freely chosen weights would fit the luck of one period.
"""

from collections.abc import Sequence
from functools import cached_property
from operator import itemgetter

import torch
from torch import Tensor

from distdiff.diffusion.uncertainty import standard_error
from distdiff.evaluation.validation import HeldOutRows, weight_of_evidence
from distdiff.methods.simple import Ridge, naive_forecasts
from distdiff.model.ensemble import AnyMember, Ensemble
from distdiff.model.member import Member
from distdiff.networks.quantiles import Marginals, pinball_loss
from distdiff.networks.scale_free import naive_error, scale_free_loss
from distdiff.runtime.keyed import derive, uniform

FEW_HORIZONS = 5
_MIX = (0.25, 0.75)  # of the two losses; a few spikes can decide the first
_SHARES = 8  # intervals between the shares that are tried
_LEAST_SHARE = 0.02  # below it, a member is not worth the time of its forecast
LEAST_TRAINED = 0.1  # of the weight; without any, later updates would have nothing to train
_MOST_RIDGE = 0.5
_OVERRULING = 0.5  # of the weight, which the other series must want to overrule one
_MOST_ROWS = 3000


class Judge:
    """Weighs ensembles by their losses on held-out rows, or on those of a mask."""

    def __init__(self, held_out: HeldOutRows, mask: Tensor | None = None) -> None:
        keys = held_out.batch.key
        kept = uniform(keys, derive("judged"), 1)[:, 0] * len(keys) < _MOST_ROWS
        self.mask = kept if mask is None else kept & mask
        self.held_out, self.rows = held_out, itemgetter(self.mask)
        self.batch = held_out.batch.map(self.rows)
        self.periods = self.rows(held_out.elapsed) // self.batch.history.horizon
        self._forecasts: dict[AnyMember, Marginals] = {}
        self._losses: dict[Ensemble, Tensor] = {}
        self._unit = naive_error(self.batch.history)

    def _of(self, member: AnyMember) -> Marginals:
        if member not in self._forecasts:
            centre, offsets = self.held_out.of(member)
            if offsets is not None:  # with the levels outermost in memory, inner loops are long
                offsets = self.rows(offsets).movedim(2, 0).contiguous().movedim(0, 2)
            self._forecasts[member] = Marginals(self.rows(centre), offsets)
        return self._forecasts[member]

    def losses(self, ensemble: Ensemble) -> Tensor:
        """[2, rows] the run's objective, and a loss of the quantiles in which all series count."""
        if ensemble not in self._losses:
            self._losses[ensemble] = self._scored(ensemble)
        return self._losses[ensemble]

    def _scored(self, ensemble: Ensemble) -> Tensor:
        centre, offsets = ensemble.combine(self._of)
        assert offsets is not None
        quantiles, target = offsets + centre[..., None], self.batch.target
        if (objective := self.held_out.dataset.config.training.objective) == "crps":
            own = pinball_loss(quantiles, target)
        else:
            own = (centre - target).nan_to_num().abs().pow(2 if objective == "mse" else 1).mean(1)
        return torch.stack([own, scale_free_loss(quantiles, self.batch, unit=self._unit)]).double()

    @cached_property
    def _in_training(self) -> "Judge":
        return Judge(self.held_out.of_training)

    def without_most_opposed(self, held: Ensemble, rival: Ensemble) -> "Judge | None":
        """The judge of all series but that on which `rival` loses most, if it loses on any."""
        gains = (self.losses(held) - self.losses(rival))[1].cpu()
        sums, series = torch.bincount(self.batch.series.cpu(), gains), self.held_out.batch.series
        mask = self.mask & (series != int(sums.argmin()))
        return Judge(self.held_out, mask) if sums.min() < 0 and mask.any() else None

    def best_weight(
        self, held: Ensemble, rival: Ensemble, presumed: float = 0.0, most: float = 1.0
    ) -> float:
        """Find the share of the weight that `rival` should take from `held`."""
        dataset, before = self.held_out.dataset, held.joined(rival, presumed)
        typical = self.losses(before).mean(1).clamp(min=1e-12)
        weights = typical.new_tensor(_MIX) / typical

        def loss(share: float, judge: Judge = self) -> Tensor:
            return weights @ judge.losses(held.joined(rival, share))

        tried = {share: loss(share) for share in torch.linspace(0, most, _SHARES + 1).tolist()}
        best = min(tried, key=lambda share: float(tried[share].mean()))
        # The loss is flat at its least, so the first half of the way shows its gain most clearly.
        halfway, spans = (presumed + best) / 2, dataset.validation_spans
        gains = loss(presumed) - loss(halfway)
        noise = max(standard_error(gains, by) for by in (self.periods, self.batch.series))
        if spans.max() < FEW_HORIZONS and not held.evidence:
            # So short a period cannot show how the gain varies over time; the training split can.
            earlier = self._in_training
            longer = dataset.borders[:, 0].sum() / self.batch.history.horizon / spans.sum()
            before_then = loss(presumed, earlier) - loss(halfway, earlier)
            noise = max(noise, standard_error(before_then, earlier.periods) * float(longer) ** 0.5)
        clear = min(max(float(gains.mean()) / noise - 1, 0), 1) if noise else 0
        evidence = weight_of_evidence(spans, held.evidence)
        share = (presumed + clear * (best - presumed)) * evidence**0.5
        return share if share >= _LEAST_SHARE else 0.0


def with_simple_forecasts(
    network: Member, ridge: Ridge | None, judge: Judge, *, naive: bool
) -> Ensemble:
    """A ridge regression errs differently from a network, so a mix of both often beats either.

    Near a random walk, a network can win one validation period by luck and lose the next. So the
    best naive forecast holds all the weight, and the others must earn theirs from it.
    """
    ensemble, held_out = Ensemble((network,)), judge.held_out
    if ridge:
        share = judge.best_weight(ensemble, Ensemble((ridge,)), _MOST_RIDGE / 2, _MOST_RIDGE)
        ensemble = ensemble.joined(ridge, share)
    if not naive:
        return ensemble
    forecasts = naive_forecasts(held_out.dataset.season, held_out.windows.context).values()
    alone = (ensemble.joined(forecast, 1) for forecast in forecasts)
    best = min(alone, key=lambda one: float(judge.losses(one)[0].mean()))
    share = judge.best_weight(best, ensemble)
    # One odd series has no veto, if the others want the network for most of the weight.
    guarded = held_out.dataset.config.data.guard and share < 1
    if guarded and (others := judge.without_most_opposed(best, ensemble)):
        without = others.best_weight(best, ensemble)
        share = max(share, without) if without > _OVERRULING else share
    return ensemble.joined(best, 1 - share)


def share_of_trained(pretrained: Member, trained: Ensemble, judge: Judge) -> float:
    """Weigh the fine-tuned model against the frozen prior, since training can hurt."""
    return max(judge.best_weight(Ensemble((pretrained,)), trained), LEAST_TRAINED)


def combine(candidates: Sequence[Ensemble], judge: Judge) -> Ensemble:
    """Join the candidates, each presumed to deserve an equal share. Their members keep their order.

    Those with the most evidence join first.
    """
    ensemble, *others = sorted(candidates, key=lambda one: -one.evidence)
    for count, other in enumerate(others, 2):
        ensemble = ensemble.joined(other, judge.best_weight(ensemble, other, 1 / count))
    return ensemble.in_order_of([member for one in candidates for member in one.members])
