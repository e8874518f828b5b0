"""Which trials make a cell's model, and what they gain on data that did not choose them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from distdiff.diffusion.uncertainty import standard_error, student_quantile
from distdiff.evaluation.validation import HeldOutRows
from distdiff.model.ensemble import Ensemble
from distdiff.training.weighting import LEAST_TRAINED, Judge, combine

Price = Callable[[Ensemble], float]
LEAST_BLOCKS, _MOST_BLOCKS = 4, 8


def _blocks(held_out: HeldOutRows) -> list[Tensor]:
    """Masks of the rows in stretches of the validation period, each at least a horizon long."""
    count = int(np.clip(held_out.dataset.validation_spans.max(), 1, _MOST_BLOCKS))
    numbers = held_out.elapsed * count // held_out.windows.windows
    return [numbers == number for number in numbers.unique()]


@dataclass(frozen=True)
class Choice:
    leading: Sequence[Ensemble]
    """The trials that make what `fit` would deliver."""
    others: Sequence[Ensemble]
    cost: Price
    limit: float

    def ensemble(self, judge: Judge) -> Ensemble:
        """Trials join the leading ones by their gain for their cost.

        Under a limit, these may take the room of better ones. So a second ensemble grows by the
        gain alone, from their best partner, and replaces the first if it earns most of the weight.
        """
        start, everyone = combine(self.leading, judge), (*self.leading, *self.others)
        best = self._grown(start, self.others, judge, self.cost)
        fitting = [one for one in self.others if self.cost(one) <= self.limit]
        if fitting and sum(map(self.cost, everyone)) > self.limit:
            partner = fitting[np.argmax(self._gains(start, fitting, judge))]
            rest = [one for one in everyone if one is not partner]
            second = self._grown(partner, rest, judge, lambda _: 1)
            if not second.only_pretrained and judge.best_weight(best, second) > 0.5:
                best = second
        return best.in_order_of([member for one in everyone for member in one.members])

    def _grown(
        self, ensemble: Ensemble, offered: Sequence[Ensemble], judge: Judge, price: Price
    ) -> Ensemble:
        """Forward selection: of the trials that still fit within the limit, the one that gains
        most for its price is next offered an equal share."""
        waiting = list(offered)
        while waiting := [c for c in waiting if self.cost(ensemble) + self.cost(c) <= self.limit]:
            gains = self._gains(ensemble, waiting, judge)
            best = waiting.pop(np.argmax(np.divide(gains, list(map(price, waiting)))))
            most = 1 - LEAST_TRAINED * best.only_pretrained
            share = judge.best_weight(ensemble, best, self._equal_share(ensemble), most)
            ensemble = ensemble.joined(best, share)
        return ensemble

    def _gains(self, held: Ensemble, trials: Sequence[Ensemble], judge: Judge) -> list[float]:
        """The part of the losses that each would save with an equal share."""
        share, before = self._equal_share(held), judge.losses(held).mean(1).clamp(min=1e-12)
        after = (judge.losses(held.joined(one, share)).mean(1) for one in trials)
        return [float((1 - loss / before).mean()) for loss in after]

    def _equal_share(self, ensemble: Ensemble) -> float:
        return 1 / (1 + sum(is_in(one, ensemble) for one in (*self.leading, *self.others)))

    def held_out_gain(self, held_out: HeldOutRows) -> tuple[float, float] | None:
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
        margin = student_quantile(len(gains) - 1) * standard_error(
            torch.tensor(gains), torch.arange(len(gains))
        )
        return float(np.mean(gains)), float(margin)


def is_in(trial: Ensemble, ensemble: Ensemble) -> bool:
    return not set(trial.networks).isdisjoint(ensemble.networks)
