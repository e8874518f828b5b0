"""The four samplers: calibrated paths around the pipeline's quantiles, and the paper's three."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from torch import Tensor

from distdiff.calibration.dependence import RANKED_PATHS, rank_scores, with_noise
from distdiff.calibration.intervals import at_levels, at_scores, mean_of
from distdiff.config import resolved
from distdiff.data.batch import Batch
from distdiff.data.windows import Windows
from distdiff.diffusion.grid import FULL
from distdiff.errors import warn
from distdiff.forecasting.ensemble import Ensemble
from distdiff.forecasting.marginals import Forecast, even_levels, from_samples
from distdiff.forecasting.pipeline import Pipeline
from distdiff.methods.cost import cost_of, floats_per_row
from distdiff.methods.inference import Inference
from distdiff.networks.quantiles import MEDIAN, Marginals
from distdiff.runtime.keyed import derive, normal, uniform

PAPER_SAMPLES = 30  # of its point forecasts
_FLOPS_PER_SORTED_VALUE = 2000  # what scoring a value costs, in the time of a matrix product
_FLOPS_PER_QUANTILE = 150


class Predictor(Pipeline):
    """Draws with the sampler and the number of samples of its config."""

    @property
    def inference(self) -> Inference:
        ensemble = self.ensemble
        network = ensemble.shaper if self.sampler == "calibrated" else ensemble.first
        return network.inference(self.config)

    @property
    def _each(self) -> list[Inference]:
        return [network.inference(self.config) for network in self.ensemble.networks]

    @property
    def largest(self) -> Inference:
        """That of the member which needs the most memory."""
        return max(
            self._each, key=lambda inference: floats_per_row(inference.method, inference.draws)
        )

    @property
    def sampler(self) -> str:
        return self.config.evaluation.sampler

    @property
    def samples(self) -> int:
        return self.config.evaluation.samples

    @property
    def stop(self) -> int:
        early = self.config.evaluation.stop or self.ensemble.first.t_delta
        return early if self.sampler == "early" else FULL

    def under(self, **evaluation: Any) -> Self:
        settings = {f"evaluation.{key}": value for key, value in evaluation.items()}
        return replace(self, config=resolved(self.config, settings))

    @property
    def as_scored(self) -> Self:
        """Benchmark scores take one point forecast for both MSE and MAE.

        Those of the paper's samplers are of the network's own samples, which no other member moves.
        """
        if self.sampler != "calibrated":
            return replace(self, ensemble=Ensemble((self.ensemble.first,)))
        return self if self._stopped else self.under(mean="centre")

    @cached_property
    def _stopped(self) -> Self | None:
        """The sampler of the paper's point forecast, if that is a calibrated forecast's mean."""
        wanted = self.sampler == "calibrated" and self.config.evaluation.mean == "early"
        return self.under(sampler="early", samples=PAPER_SAMPLES) if wanted else None

    def scores(self, batch: Batch) -> Tensor:
        """[rows, samples, horizon] normal scores that depend on each other as outcomes do."""
        paths = self.inference.paths(batch, max(self.samples, RANKED_PATHS), stop=FULL)
        seed, shape = self.config.evaluation.seed, paths.shape[1:]
        scores = rank_scores(paths, uniform(batch.key, derive(seed, "slot"), shape[0], 1))
        noise = normal(batch.key, derive(seed, "blend"), *shape)
        scores = with_noise(scores, noise, self.calibration.noise_share)[:, : self.samples]
        factors = self.calibration.factors
        return factors.joined(scores, batch.history, seed) if factors else scores

    def at(self, batch: Batch, scores: Tensor) -> Tensor:
        """The calibrated values at [rows, samples, horizon] normal scores."""
        return self.bound(at_scores(self.quantiles(batch)[1], scores.mT).mT, batch)

    def paths(self, batch: Batch) -> Tensor:
        """[rows, samples, horizon] joint sample paths."""
        if self.sampler == "calibrated":
            return self.at(batch, self.scores(batch))
        if self.sampler == "instance":
            paths = self.inference.per_instance(batch, self.samples)
        else:
            paths = self.inference.paths(batch, self.samples, stop=self.stop)
        # The paths' mean stands in for their network's centre, and they move with the ensemble's.
        mean = paths.mean(1)
        forecasts = [
            Marginals(mean, mean[..., None])
            if member is self.ensemble.first
            else member.forecast(batch, self.config)
            for member in self.ensemble.members
        ]
        return self.bound(paths + (self.ensemble.combine(forecasts).centre - mean)[:, None], batch)

    def forecast(self, batch: Batch, levels: Sequence[float]) -> Forecast:
        """The marginal forecast. Calibrated samples are evenly spaced quantiles, not paths."""
        if self.sampler != "calibrated":
            return from_samples(self.paths(batch), levels)
        centre, quantiles = self.quantiles(batch)
        samples, wanted = (
            self.bound(at_levels(quantiles, some), batch)
            for some in (even_levels(self.samples), levels)
        )
        wanted = self.onto_floor(wanted, batch)
        if self._stopped:
            return Forecast(self._stopped.paths(batch).mean(1), samples, wanted)
        if self.config.evaluation.mean == "centre":
            return Forecast(centre, samples, wanted)
        mean = self.bound(mean_of(quantiles), batch)
        return Forecast(mean, samples, wanted, self.onto_floor(quantiles[..., MEDIAN], batch))

    def chunks(self, windows: Windows, rows: Tensor, *, paths: bool = False) -> Iterator[Batch]:
        """Batches sized for `forecast`, or for `paths`."""
        inference, through, kept = self.largest, self.samples, self.samples
        if self.sampler == "calibrated":
            drawn = PAPER_SAMPLES if self._stopped else 1
            through = max(max(self.samples, RANKED_PATHS) if paths else drawn, inference.draws)
        elif self.sampler == "instance":
            kept *= len(inference.grid.steps)
        return inference.chunks(windows, rows, through, kept)

    @property
    def calls(self) -> int:
        """How often `forecast` runs a network."""
        if self.sampler == "calibrated":
            return sum(one.calls for one in self._each) + (
                self._stopped.calls if self._stopped else 0
            )
        return len(self.inference.grid.down_to(self.stop, skip=self.sampler != "instance"))

    @property
    def flops_per_row(self) -> int:
        """What one row's `forecast` and scores cost."""
        cost, values = cost_of(self.inference.method), self.samples * self.config.data.horizon
        if self.sampler == "calibrated":
            calls = sum(one.flops_per_row for one in self._each)
            calls += self._stopped.flops_per_row if self._stopped else 0
            return calls + values * _FLOPS_PER_QUANTILE
        return self.calls * cost.of(self.samples) + values * _FLOPS_PER_SORTED_VALUE

    def warn_if_uncalibrated(self) -> None:
        if self.sampler != "calibrated":
            warn(
                f"The {self.sampler} sampler's spread is not calibrated, and is usually far too "
                "narrow. A backtest measures its coverage."
            )
