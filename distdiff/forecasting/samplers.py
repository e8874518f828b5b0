"""The four samplers: calibrated paths around the pipeline's quantiles, and the paper's three."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from distdiff.calibration.dependence import NETWORK_PATHS, Law, law_of, rank_scores
from distdiff.calibration.intervals import (
    KNOTS,
    at_levels,
    at_scores,
    mean_of,
    median_of,
    scores_at_knots,
    scores_of,
)
from distdiff.config import resolved
from distdiff.data.batch import Batch
from distdiff.data.windows import Windows
from distdiff.diffusion.grid import FULL
from distdiff.errors import warn
from distdiff.forecasting.earlier import Earlier, earlier_origins
from distdiff.forecasting.ensemble import Ensemble
from distdiff.forecasting.marginals import Forecast, even_levels, from_samples
from distdiff.forecasting.pipeline import Pipeline
from distdiff.methods.cost import cost_of, floats_per_row
from distdiff.methods.inference import Inference
from distdiff.networks.quantiles import Marginals
from distdiff.runtime.keyed import derive, normal, uniform

PAPER_SAMPLES = 30  # of its point forecasts
_RANKED_PATHS = 32  # fewer paths than this give ranks that say little
_EARLIER_SAMPLES, _LARGEST_ERROR = 16, 3.0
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

    @property
    def _earlier_origins(self) -> Callable[[int], int]:
        return partial(earlier_origins, sampled=any(one.sampled for one in self._each))

    def _errors(self, batch: Batch, windows: Windows) -> Tensor:
        """[rows, origins, horizon] normal scores of the outcomes before each row's origin."""
        earlier = Earlier(windows, batch, self._earlier_origins(batch.history.horizon))
        samples = min(self.config.model.samples, _EARLIER_SAMPLES)
        plain = replace(
            self, tracker=None, config=resolved(self.config, {"model.samples": samples})
        )
        errors = batch.context.new_full((*earlier.usable.shape, earlier.horizon), torch.nan)
        chunks = plain.largest.chunks(earlier, earlier.indices, plain.largest.draws)
        if found := [scores_of(plain.quantiles(one, tails=False)[1], one.target) for one in chunks]:
            errors[earlier.usable] = torch.cat(found).clamp(-_LARGEST_ERROR, _LARGEST_ERROR)
        return errors.transpose(0, 1)

    def law(self, batch: Batch, windows: Windows) -> Law:
        """Of the normal scores of a batch from these windows."""
        paths = self.inference.paths(batch, NETWORK_PATHS, stop=FULL)
        return law_of(self._errors(batch, windows), paths, joint=self.config.model.joint)

    def scores(self, batch: Batch, law: Law | None, start: int = 0) -> Tensor:
        """[rows, samples, horizon] draws from a law, in opposite pairs, or else the ranks of the
        network's own paths. Each `start` gives others."""
        seed, keys = self.config.evaluation.seed, batch.key + start
        if law is None:
            batch, count = batch._replace(key=keys), max(self.samples, _RANKED_PATHS)
            slots = uniform(keys, derive(seed, "slot"), count, 1)
            ranked = rank_scores(self.inference.paths(batch, count, stop=FULL), slots)
            return ranked[:, : self.samples]
        pairs, lags, horizon = -(-self.samples // 2), law.lags, law.mean.shape[1]
        shared = normal(keys.new_tensor([start]), derive(seed, "shared"), pairs, lags)[0]
        drawn = law.draw(shared, normal(keys, derive(seed, "private"), pairs, horizon))
        both = torch.stack([drawn, 2 * law.mean[:, None] - drawn], 2)
        return both.flatten(1, 2)[:, : self.samples]

    def usual_law(self, batch: Batch, windows: Windows) -> Law | None:
        """None where the network's own paths serve: for a method that mixes series, and for the
        paper's samplers."""
        own = self.sampler != "calibrated" or self.inference.method.mixes_series
        return None if own else self.law(batch, windows)

    def at(self, batch: Batch, scores: Tensor) -> Tensor:
        """The calibrated values at [rows, samples, horizon] normal scores."""
        return self.bounds(batch).keep(at_scores(self.quantiles(batch)[1], scores.mT).mT)

    def paths(self, batch: Batch, law: Law | None = None) -> Tensor:
        """[rows, samples, horizon] joint sample paths."""
        if self.sampler == "calibrated":
            return self.at(batch, self.scores(batch, law))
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
        shift = self.ensemble.combine(forecasts).centre - mean
        return self.bounds(batch).keep(paths + shift[:, None])

    def forecast(self, batch: Batch, levels: Sequence[float], law: Law | None = None) -> Forecast:
        """The marginal forecast, perhaps under a scenario's law. Calibrated samples are evenly
        spaced quantiles, not paths."""
        if self.sampler != "calibrated":
            return from_samples(self.paths(batch), levels)
        (centre, quantiles), keep = self.quantiles(batch), self.bounds(batch).keep
        centre = self._stopped.paths(batch).mean(1) if self._stopped else centre
        if law is not None:
            scores = law.mean[..., None] + law.deviation[..., None] * scores_at_knots(quantiles)
            free, quantiles = median_of(quantiles), keep(at_scores(quantiles, scores))
            centre = keep(median_of(quantiles) + (centre - free) * law.deviation)
        # Unless they are thousands, the samples lie between quantiles that are within the bounds.
        samples = at_levels(quantiles, even_levels(self.samples))
        samples = keep(samples) if self.samples > 0.5 / KNOTS[0] else samples
        wanted = self.onto_floor(keep(at_levels(quantiles, levels)), batch)
        if self.config.evaluation.mean != "distribution":
            return Forecast(centre, samples, wanted)
        mean = keep(mean_of(quantiles))
        return Forecast(mean, samples, wanted, self.onto_floor(median_of(quantiles), batch))

    def chunks(self, windows: Windows, rows: Tensor, *, paths: bool = False) -> Iterator[Batch]:
        yield from map(windows.gather, self.chunked(windows, rows, paths=paths))

    def chunked(self, windows: Windows, rows: Tensor, *, paths: bool = False) -> Sequence[Tensor]:
        """The indices of batches that are sized for `forecast`, or for `paths`."""
        inference, through, kept = self.largest, self.samples, self.samples
        if self.sampler == "calibrated":
            drawn = PAPER_SAMPLES if self._stopped else 1
            if paths:
                horizon, mixes = windows.horizon, self.inference.method.mixes_series
                drawn = max(self.samples * mixes, NETWORK_PATHS)
                kept += horizon * (self._earlier_origins(horizon) + 4) // 2
            through = max(drawn, inference.draws)
        elif self.sampler == "instance":
            kept *= len(inference.grid.steps)
        return inference.chunked(windows, rows, through, kept)

    @property
    def calls(self) -> int:
        """How often `forecast` runs a network."""
        if self.sampler == "calibrated":
            return sum(one.calls for one in self._each) + (
                self._stopped.calls if self._stopped else 0
            )
        return len(self.inference.grid.down_to(self.stop, skip=self.sampler != "instance"))

    @property
    def calibrated_flops(self) -> int:
        """What one row's calibrated forecast costs, with any samples for its mean."""
        sampling = self._stopped.flops_per_row if self._stopped else 0
        return self.ensemble.flops_per_row(self.config) + sampling

    @property
    def flops_per_row(self) -> int:
        """What one row's `forecast` and scores cost."""
        cost, values = cost_of(self.inference.method), self.samples * self.config.data.horizon
        if self.sampler == "calibrated":
            return self.calibrated_flops + values * _FLOPS_PER_QUANTILE
        return self.calls * cost.of(self.samples) + values * _FLOPS_PER_SORTED_VALUE

    def warn_if_uncalibrated(self) -> None:
        if self.sampler != "calibrated":
            warn(
                f"The {self.sampler} sampler's spread is not calibrated, and is usually far too "
                "narrow. A backtest measures its coverage."
            )
