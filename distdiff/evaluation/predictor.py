"""The four samplers, over a network with its t_δ and calibration."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from distdiff.data.windows import Batch, Windows
from distdiff.diffusion.noise import derive, normal, uniform
from distdiff.evaluation.baselines import LinearMap
from distdiff.evaluation.calibration import at_levels, at_scores, corrected
from distdiff.evaluation.dependence import blended, rank_scores
from distdiff.evaluation.metrics import Forecast, even_levels, from_samples
from distdiff.evaluation.sampling import Sampling
from distdiff.evaluation.shrinkage import Shrinkage

RANKED_PATHS = 32  # fewer paths than this give ranks that say little
_FLOPS_PER_SORTED_VALUE = 2000  # what scoring a value costs, in the time of a matrix product
_FLOPS_PER_QUANTILE = 150


@dataclass(frozen=True)
class Calibration:
    """What validation data adds to a network."""

    corrections: Tensor
    """[horizon, levels], for `corrected`."""
    shrinkage: Shrinkage
    blend: float = 0.0
    """For `blended`."""

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """As tensors and a JSON record."""
        linear = self.shrinkage.linear
        tensors = {"corrections": self.corrections} | ({"linear": linear.weight} if linear else {})
        weights = {key: value for key, value in vars(self.shrinkage).items() if key != "linear"}
        return tensors, weights | {"blend": self.blend}

    @classmethod
    def restored(cls, tensors: Mapping[str, Tensor], record: Mapping[str, Any]) -> Self:
        linear = LinearMap(tensors["linear"]) if "linear" in tensors else None
        weights = {key: value for key, value in record.items() if key != "blend"}
        return cls(tensors["corrections"], Shrinkage(linear, **weights), record["blend"])


@dataclass(frozen=True)
class Predictor:
    sampling: Sampling
    t_delta: int
    calibration: Calibration

    def _calibrated(self, batch: Batch) -> tuple[Tensor, Tensor]:
        centre, offsets = self.sampling.one_call(batch)
        assert offsets is not None
        corrections = self.calibration.corrections.to(offsets.device)
        return self.calibration.shrinkage(batch.context, centre), corrected(offsets, corrections)

    def _calibrated_paths(self, batch: Batch, samples: int) -> Tensor:
        centre, offsets = self._calibrated(batch)
        paths = self.sampling.stopped(batch, max(samples, RANKED_PATHS))
        seed, shape = self.sampling.seed, paths.shape[1:]
        scores = rank_scores(paths, uniform(batch.key, derive(seed, "slot"), shape[0], 1))
        noise = normal(batch.key, derive(seed, "blend"), *shape)
        scores = blended(scores, noise, self.calibration.blend)[:, :samples]
        return centre[:, None] + at_scores(offsets, scores.mT).mT

    def paths(self, batch: Batch, sampler: str, samples: int) -> Tensor:
        """[rows, samples, horizon] joint sample paths."""
        if sampler == "calibrated":
            return self._calibrated_paths(batch, samples)
        if sampler == "instance":
            paths = self.sampling.per_instance(batch, samples)
        else:
            paths = self.sampling.stopped(batch, samples, self.t_delta if sampler == "early" else 1)
        mean = paths.mean(1)
        return paths + (self.calibration.shrinkage(batch.context, mean) - mean)[:, None]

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
        stop = self.t_delta if sampler == "early" else 1
        return len(self.sampling.schedule.steps(stop, skip=sampler != "instance"))

    def flops_per_row(self, sampler: str, samples: int) -> int:
        """What one row's `forecast` and scores cost."""
        sampling = self.sampling
        cost, values = sampling.network.cost(), samples * sampling.network.horizon
        if sampler == "calibrated":
            return cost.of(sampling.centre_draws) + values * _FLOPS_PER_QUANTILE
        return self.calls(sampler) * cost.of(samples) + values * _FLOPS_PER_SORTED_VALUE
