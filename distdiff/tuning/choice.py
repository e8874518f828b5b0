"""Which trials make a cell's model, and what they gain on data that did not choose them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from distdiff.evaluation.forecasts import Forecasts
from distdiff.fitting.weighting import Judge, combine
from distdiff.forecasting.ensemble import Ensemble

Cost = Callable[[Ensemble], float]
LEAST_BLOCKS, _MOST_BLOCKS = 4, 8
_STUDENT_975 = {4: 3.18, 5: 2.78, 6: 2.57, 7: 2.45, 8: 2.36}  # by the number of blocks


def _blocks(held_out: Forecasts) -> list[Tensor]:
    """Masks of the rows in stretches of the validation period, each at least a horizon long."""
    count = int(np.clip(held_out.dataset.validation_spans.max(), 1, _MOST_BLOCKS))
    numbers = held_out.elapsed * count // held_out.windows.windows
    return [numbers == number for number in numbers.unique()]


def _gains(held: Ensemble, rivals: Sequence[Ensemble], judge: Judge) -> list[float]:
    """The share of its losses that each would save."""
    before = judge.losses(held).mean(1).clamp(min=1e-12)
    return [float((1 - judge.losses(one).mean(1) / before).mean()) for one in rivals]


@dataclass(frozen=True)
class Choice:
    leading: Sequence[Ensemble]
    """The trials that make what `fit` would deliver."""
    others: Sequence[Ensemble]
    cost: Cost
    limit: float

    def ensemble(self, judge: Judge) -> Ensemble:
        """Trials join by their gain for their cost. Cheap ones can then take the room of a dear
        one that gains more than all of them, so the order of the gain alone is tried as well."""
        start, everyone = combine(self.leading, judge), (*self.leading, *self.others)
        prices = [self.cost]
        if self.cost(start) + sum(map(self.cost, self.others)) > self.limit:
            prices.append(lambda _: 1)
        grown = [self._grown(start, judge, price) for price in prices]
        best = grown[np.argmax(_gains(start, grown, judge))]
        return best.in_order_of([member for one in everyone for member in one.members])

    def _grown(self, ensemble: Ensemble, judge: Judge, price: Cost) -> Ensemble:
        """Forward selection: of the trials that still fit within the limit, the one that gains
        most for its price is next offered an equal share."""
        waiting = list(self.others)
        while waiting := [c for c in waiting if self.cost(ensemble) + self.cost(c) <= self.limit]:
            share = 1 / (1 + self._count(ensemble))
            gains = _gains(ensemble, [ensemble.joined(one, share) for one in waiting], judge)
            best = waiting.pop(np.argmax(np.divide(gains, list(map(price, waiting)))))
            ensemble = ensemble.joined(best, judge.earned_share(ensemble, best, share))
        return ensemble

    def _count(self, ensemble: Ensemble) -> int:
        return sum(is_in(one, ensemble) for one in (*self.leading, *self.others))

    def held_out_gain(self, held_out: Forecasts) -> tuple[float, float] | None:
        """What the ensemble saves of the leading trials' loss, and the 95% margin of that.

        It is cross-validation: each block is scored with the members and weights that the other
        blocks choose. With too few blocks there is no result.
        """
        if len(blocks := _blocks(held_out)) < LEAST_BLOCKS:
            return None
        gains = []
        for block in blocks:
            others, own = Judge(held_out, ~block), Judge(held_out, block)
            whole, default = (
                float(own.losses(one)[0].sum()) + 1e-12
                for one in (self.ensemble(others), combine(self.leading, others))
            )
            gains.append(1 - whole / default)
        margin = _STUDENT_975[len(gains)] * np.std(gains, ddof=1) / len(gains) ** 0.5
        return float(np.mean(gains)), float(margin)


def is_in(trial: Ensemble, ensemble: Ensemble) -> bool:
    return not set(trial.networks).isdisjoint(ensemble.networks)
