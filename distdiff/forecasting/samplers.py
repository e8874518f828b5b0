"""The four samplers, over a network with its t_δ and calibration."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from distdiff.calibration.dependence import RANKED_PATHS, rank_scores, with_noise
from distdiff.calibration.intervals import at_levels, at_scores, corrected
from distdiff.calibration.record import Calibration
from distdiff.data.batch import Batch
from distdiff.data.windows import Windows
from distdiff.diffusion.sampling import Sampling
from distdiff.diffusion.schedules import FULL
from distdiff.forecasting.marginals import Forecast, even_levels, from_samples
from distdiff.model.cost import cost_of
from distdiff.runtime.keyed import derive, normal, uniform

_FLOPS_PER_SORTED_VALUE = 2000  # what scoring a value costs, in the time of a matrix product
_FLOPS_PER_QUANTILE = 150


@dataclass(frozen=True)
class Predictor:
    sampling: Sampling
    t_delta: int
    calibration: Calibration

    def _stop(self, sampler: str) -> int:
        return self.t_delta if sampler == "early" else FULL

    def _calibrated(self, batch: Batch) -> tuple[Tensor, Tensor]:
        centre, offsets = self.sampling.one_call(batch)
        assert offsets is not None
        corrections = self.calibration.corrections.to(offsets.device)
        return self.calibration.centre(batch.context, centre), corrected(offsets, corrections)

    def _calibrated_paths(self, batch: Batch, samples: int) -> Tensor:
        centre, offsets = self._calibrated(batch)
        paths = self.sampling.paths(batch, max(samples, RANKED_PATHS), stop=FULL)
        seed, shape = self.sampling.seed, paths.shape[1:]
        scores = rank_scores(paths, uniform(batch.key, derive(seed, "slot"), shape[0], 1))
        noise = normal(batch.key, derive(seed, "blend"), *shape)
        scores = with_noise(scores, noise, self.calibration.noise_share)[:, :samples]
        return centre[:, None] + at_scores(offsets, scores.mT).mT

    def paths(self, batch: Batch, sampler: str, samples: int) -> Tensor:
        """[rows, samples, horizon] joint sample paths."""
        if sampler == "calibrated":
            return self._calibrated_paths(batch, samples)
        if sampler == "instance":
            paths = self.sampling.per_instance(batch, samples)
        else:
            paths = self.sampling.paths(batch, samples, stop=self._stop(sampler))
        mean = paths.mean(1)
        return paths + (self.calibration.centre(batch.context, mean) - mean)[:, None]

    def forecast(
        self, batch: Batch, sampler: str, samples: int, levels: Sequence[float]
    ) -> Forecast:
        """The marginal forecast. Calibrated members are evenly spaced quantiles, not paths."""
        if sampler != "calibrated":
            return from_samples(self.paths(batch, sampler, samples), levels)
        centre, offsets = self._calibrated(batch)
        knots = centre[..., None] + offsets
        members = at_levels(knots, even_levels(samples))
        return Forecast(centre, members, at_levels(knots, levels))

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
