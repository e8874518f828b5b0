"""From a history to calibrated quantiles, in standardised units."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from distdiff.calibration.intervals import at_knots, corrected
from distdiff.calibration.record import Calibration
from distdiff.calibration.tails import with_tails
from distdiff.calibration.tracking import Tracker
from distdiff.config import Config
from distdiff.data.batch import Batch
from distdiff.forecasting.ensemble import Ensemble
from distdiff.networks.quantiles import MEDIAN

_LEAST_CONSTANT = 8  # equal values; fewer may be chance
_LEAST_RETURNS = 5  # to a ceiling; a price that was raised and held has reached its top only once


def _ceiling(context: Tensor, high: Tensor) -> Tensor:
    """[rows] the highest value, if the series keeps coming back to rest on it; else infinity."""
    resting, below = context == high, context < high
    runner_up = context.where(below, -math.inf).amax(1, keepdim=True)
    piled = resting.sum(1) > (context == runner_up).sum(1).maximum(below.sum(1) // 50)
    returns = (resting[:, 1:] & below[:, :-1]).sum(1)
    return high[:, 0].where(piled & (returns >= _LEAST_RETURNS), math.inf)


class Bounds(NamedTuple):
    """[rows] the least and the greatest value that each row's series can take."""

    low: Tensor
    high: Tensor

    def keep(self, values: Tensor) -> Tensor:
        """Move [rows, ...] values between them."""
        shape = (-1,) + (1,) * (values.ndim - 1)
        return values.clamp(self.low.view(shape), self.high.view(shape))


class Settled(NamedTuple):
    """Quantiles that take the place of the ensemble's, for the rows with these keys."""

    keys: Tensor
    quantiles: Tensor  # [keys, horizon, levels]

    def over(self, centre: Tensor, quantiles: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        found, place = (batch.key[:, None] == self.keys).max(1)
        quantiles = self.quantiles[place].where(found[:, None, None], quantiles)
        return quantiles[..., MEDIAN].where(found[:, None], centre), quantiles


@dataclass(frozen=True)
class Pipeline:
    ensemble: Ensemble
    calibration: Calibration
    config: Config
    limits: Tensor | None = None
    """[series, 2] the least and the greatest value that a forecast may take."""
    tracker: Tracker | None = None
    settled: Settled | None = None

    def quantiles(self, batch: Batch, *, tails: bool = True) -> tuple[Tensor, Tensor]:
        """The [rows, horizon] centre, and the [rows, horizon, levels] quantiles at `KNOTS`, or
        without tails at `LEVELS`."""
        # 1. Align the data: `alignment.align_to_model` has done so for the batch's windows.
        # 2. Run the members.
        forecasts = [member.forecast(batch, self.config) for member in self.ensemble.members]
        # 3. Combine them by their weights.
        centre, offsets = self.ensemble.combine(forecasts)
        assert offsets is not None
        # 4. Calibrate: by the misses on validation data, and if asked by the latest ones.
        quantiles = centre[..., None] + corrected(offsets, self.calibration.corrections)
        bounds = self.bounds(batch)
        if self.tracker:
            quantiles = self.tracker(bounds.keep(quantiles), batch)
        if self.settled:
            centre, quantiles = self.settled.over(centre, quantiles, batch)
        # 5. Add the tails.
        quantiles = with_tails(quantiles, batch.history) if tails else quantiles
        # 6. Keep to the series' bounds.
        quantiles = bounds.keep(quantiles)
        return bounds.keep(centre), at_knots(quantiles) if tails else quantiles

    def onto_floor(self, quantiles: Tensor, batch: Batch) -> Tensor:
        """No count lies between zero and one, and a quantile just above zero misses every zero."""
        if not (self.config.data.guard and self.config.model.bounds):
            return quantiles
        context, floor, shape = (
            batch.context,
            batch.history.floor,
            (-1,) + (1,) * (quantiles.ndim - 1),
        )
        gaps = context.sort(1).values.diff(dim=1)
        unit = gaps.where(gaps > 0, math.inf).amin(1)
        # The zeros before a shop opened say nothing of its unit.
        returns = ((context[:, 1:] == floor) & (context[:, :-1] > floor)).any(1)
        least = (floor[:, 0] + unit / 2).where(returns, -math.inf)
        return quantiles.where(quantiles >= least.view(shape), floor.view(shape))

    def bounds(self, batch: Batch) -> Bounds:
        context = batch.context
        high = context.new_full((len(context),), math.inf)
        low = -high
        if self.config.data.guard:
            least, most = (
                sign * (sign * context).nan_to_num(-math.inf).amax(1) for sign in (-1, 1)
            )
            constant = (least == most) & ((~context.isnan()).sum(1) >= _LEAST_CONSTANT)
            high = _ceiling(context, most[:, None]) if self.config.model.bounds else high
            low, high = least.where(constant, batch.history.floor[:, 0]), most.where(constant, high)
        if self.limits is not None:
            limits = self.limits[batch.series].unbind(1)
            low, high = low.clamp(*limits), high.clamp(*limits)
        return Bounds(low, high)
