"""The values that a series can take, which every forecast of it keeps to."""

import math

from torch import Tensor

from distdiff.data.batch import History

_LEAST_CONSTANT = 8  # equal values; fewer may be chance

_LEAST_RETURNS = 5  # to a ceiling; a price that was raised and held has reached its top only once


def _ceiling(context: Tensor, high: Tensor) -> Tensor:
    """[rows] the highest value, if the series keeps coming back to rest on it; else infinity."""
    resting, below = context == high, context < high
    runner_up = context.where(below, -math.inf).amax(1, keepdim=True)
    piled = resting.sum(1) > (context == runner_up).sum(1).maximum(below.sum(1) // 50)
    returns = (resting[:, 1:] & below[:, :-1]).sum(1)
    return high[:, 0].where(piled & (returns >= _LEAST_RETURNS), math.inf)


class Support:
    """The least and the greatest value of each row's series, and whether it counts in units.

    The user's [rows, 2] `limits` always hold. Under `data.guard`, a series also stays on a floor of
    zero or under a ceiling that it rests on, and a constant stays as it is.
    """

    def __init__(self, history: History, limits: Tensor | None, *, guard: bool) -> None:
        self.history, self.guard, context = history, guard, history.context
        self.high = context.new_full((len(context),), math.inf)
        self.low = -self.high
        if guard:
            least = context.nan_to_num(math.inf).amin(1)
            most = context.nan_to_num(-math.inf).amax(1)
            constant = (least == most) & ((~context.isnan()).sum(1) >= _LEAST_CONSTANT)
            self.low = least.where(constant, history.floor[:, 0])
            self.high = most.where(constant, _ceiling(context, most[:, None]))
        if limits is not None:
            self.low, self.high = self.low.clamp(*limits.T), self.high.clamp(*limits.T)

    def keep(self, values: Tensor) -> Tensor:
        """Move [rows, ...] values between the two bounds."""
        shape = (-1,) + (1,) * (values.ndim - 1)
        return values.clamp(self.low.view(shape), self.high.view(shape))

    def onto_floor(self, quantiles: Tensor) -> Tensor:
        """Move [rows, ...] quantiles of less than half a unit onto the floor.

        No count lies between zero and one, and a quantile just above zero misses every zero.
        """
        if not self.guard:
            return quantiles
        context, floor = self.history.context, self.history.floor
        gaps = context.sort(1).values.diff(dim=1)
        unit = gaps.where(gaps > 0, math.inf).amin(1)
        # The zeros before a shop opened say nothing of its unit.
        returns = ((context[:, 1:] == floor) & (context[:, :-1] > floor)).any(1)
        least = (floor[:, 0] + unit / 2).where(returns, -math.inf)
        shape = (-1,) + (1,) * (quantiles.ndim - 1)
        return quantiles.where(quantiles >= least.view(shape), floor.view(shape))
