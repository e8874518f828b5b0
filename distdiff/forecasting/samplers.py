"""The four samplers, over a network with its t_δ and calibration."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from distdiff.calibration.dependence import RANKED_PATHS, rank_scores, with_noise
from distdiff.calibration.intervals import at_levels, at_scores, corrected, mean_of
from distdiff.calibration.record import Calibration
from distdiff.calibration.tracking import Tracker
from distdiff.data.batch import Batch
from distdiff.data.windows import Windows
from distdiff.diffusion.sampling import Sampling
from distdiff.diffusion.schedules import FULL
from distdiff.errors import warn
from distdiff.forecasting.marginals import Forecast, even_levels, from_samples
from distdiff.model.cost import cost_of
from distdiff.model.prior import floor_of
from distdiff.model.quantiles import MEDIAN
from distdiff.runtime.keyed import derive, normal, uniform

_FLOPS_PER_SORTED_VALUE = 2000  # what scoring a value costs, in the time of a matrix product
_FLOPS_PER_QUANTILE = 150
_LEAST_CONSTANT = 8


@dataclass(frozen=True)
class Predictor:
    sampling: Sampling
    t_delta: int
    calibration: Calibration
    guard: bool = False
    """Keep a constant context constant, and one that rests on zero from falling below it."""
    one_point: bool = True
    """The centre stands for both the mean and the median, as in the paper's tables."""
    floors: Tensor | None = None
    """Per series, the least value that a forecast may take."""
    tracker: Tracker | None = None

    def _stop(self, sampler: str) -> int:
        return self.t_delta if sampler == "early" else FULL

    def _possible(self, values: Tensor, batch: Batch) -> Tensor:
        """[rows, ...] values, moved into what each row's series can take."""
        history, shape = batch.history, (-1,) + (1,) * (values.ndim - 1)
        if self.floors is not None:
            values = values.maximum(self.floors[batch.series].view(shape))
        if not self.guard:
            return values
        low, high = (
            sign * (sign * history.context).nan_to_num(-math.inf).amax(1) for sign in (-1, 1)
        )
        constant = (low == high) & ((~history.context.isnan()).sum(1) >= _LEAST_CONSTANT)
        return low.view(shape).where(
            constant.view(shape), values.maximum(floor_of(history).view(shape))
        )

    def knots(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The calibrated [rows, horizon] centre, and the quantiles at `LEVELS`."""
        centre, offsets = self.sampling.one_call(batch)
        assert offsets is not None
        centre = self.calibration.centre(batch.context, centre)
        knots = centre[..., None] + corrected(offsets, self.calibration.corrections)
        knots = self._possible(knots, batch)
        if self.tracker:
            knots = self._possible(self.tracker(knots, batch), batch)
        return self._possible(centre, batch), knots

    def scores(self, batch: Batch, samples: int) -> Tensor:
        """[rows, samples, horizon] normal scores that depend on each other as outcomes do."""
        paths = self.sampling.paths(batch, max(samples, RANKED_PATHS), stop=FULL)
        seed, shape = self.sampling.seed, paths.shape[1:]
        scores = rank_scores(paths, uniform(batch.key, derive(seed, "slot"), shape[0], 1))
        noise = normal(batch.key, derive(seed, "blend"), *shape)
        scores = with_noise(scores, noise, self.calibration.noise_share)[:, :samples]
        factors = self.calibration.factors
        return factors.joined(scores, batch.history, seed) if factors else scores

    def at(self, batch: Batch, scores: Tensor) -> Tensor:
        """The calibrated values at [rows, samples, horizon] normal scores."""
        return self._possible(at_scores(self.knots(batch)[1], scores.mT).mT, batch)

    def paths(self, batch: Batch, sampler: str, samples: int) -> Tensor:
        """[rows, samples, horizon] joint sample paths."""
        if sampler == "calibrated":
            return self.at(batch, self.scores(batch, samples))
        if sampler == "instance":
            paths = self.sampling.per_instance(batch, samples)
        else:
            paths = self.sampling.paths(batch, samples, stop=self._stop(sampler))
        mean = paths.mean(1)
        shift = self.calibration.centre(batch.context, mean) - mean
        return self._possible(paths + shift[:, None], batch)

    def forecast(
        self, batch: Batch, sampler: str, samples: int, levels: Sequence[float]
    ) -> Forecast:
        """The marginal forecast. Calibrated members are evenly spaced quantiles, not paths."""
        if sampler != "calibrated":
            return from_samples(self.paths(batch, sampler, samples), levels)
        centre, knots = self.knots(batch)
        members, quantiles = (
            self._possible(at_levels(knots, some), batch) for some in (even_levels(samples), levels)
        )
        if self.one_point:
            return Forecast(centre, members, quantiles)
        return Forecast(
            self._possible(mean_of(knots), batch), members, quantiles, knots[..., MEDIAN]
        )

    def chunks(
        self, windows: Windows, rows: Tensor, sampler: str, samples: int, *, paths: bool = False
    ) -> Iterator[Batch]:
        """Batches sized for `forecast`, or for `paths`."""
        sampling, through, kept = self.sampling, samples, samples
        if sampler == "calibrated":
            through = max(samples, RANKED_PATHS) if paths else sampling.centre_draws
        elif sampler == "instance":
            kept *= len(sampling.schedule.grid)
        return sampling.chunks(windows, rows, through, kept)

    def calls(self, sampler: str) -> int:
        """How often `forecast` runs the network."""
        if sampler == "calibrated":
            return 1
        return len(self.sampling.schedule.steps(self._stop(sampler), skip=sampler != "instance"))

    def flops_per_row(self, sampler: str, samples: int) -> int:
        """What one row's `forecast` and scores cost."""
        sampling = self.sampling
        cost, values = cost_of(sampling.network), samples * sampling.network.horizon
        if sampler == "calibrated":
            return cost.of(sampling.centre_draws) + values * _FLOPS_PER_QUANTILE
        return self.calls(sampler) * cost.of(samples) + values * _FLOPS_PER_SORTED_VALUE


def warn_if_uncalibrated(sampler: str) -> None:
    if sampler != "calibrated":
        warn(
            f"The {sampler} sampler's spread is not calibrated, and is usually far too narrow. "
            "A backtest measures its coverage."
        )
