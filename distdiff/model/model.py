"""A model: members with weights and their calibration, and the forecasts that they make.

All forecasts here are of a batch, in standardised units.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from distdiff.config.loading import data_file, resolved
from distdiff.config.schema import Config
from distdiff.data.batch import Batch
from distdiff.data.calendar import Calendar
from distdiff.data.encoding import Encoding
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.windows import Windows
from distdiff.diffusion.grid import FULL
from distdiff.methods.cost import flops_of, sampling_bytes
from distdiff.model.calibration.dependence import GaussianCopula
from distdiff.model.calibration.intervals import (
    KNOTS,
    at_knots,
    at_levels,
    at_scores,
    corrected,
    mean_of,
    median_of,
    scores_at_knots,
)
from distdiff.model.calibration.tails import with_tails
from distdiff.model.calibration.tracking import Tracker
from distdiff.model.ensemble import Ensemble
from distdiff.model.marginals import Forecast, even_levels, from_samples
from distdiff.model.member import Member
from distdiff.model.support import Support
from distdiff.networks.quantiles import LEVELS, MEDIAN, Marginals
from distdiff.settings import flatten

PAPER_SAMPLES = 30  # of its point forecasts
_NOTHING = np.zeros(0, dtype=np.int64)
# What scoring a sample or a quantile costs, in the time of a matrix product.
_FLOPS_PER_SORTED_VALUE, _FLOPS_PER_QUANTILE = 2000, 150


class QuantileOverride(NamedTuple):
    """Quantiles that take the place of the ensemble's, for the rows with these keys."""

    keys: Tensor
    quantiles: Tensor  # [keys, horizon, levels]

    def over(self, centre: Tensor, quantiles: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        found, place = (batch.key[:, None] == self.keys).max(1)
        quantiles = self.quantiles[place].where(found[:, None, None], quantiles)
        return quantiles[..., MEDIAN].where(found[:, None], centre), quantiles


@dataclass(frozen=True, eq=False)
class Model:
    """A prior has only a config and an ensemble. The next fields come from a fit, and are stored.

    The last three belong to a single request for a forecast.
    """

    config: Config
    ensemble: Ensemble
    corrections: Tensor = field(default_factory=lambda: torch.zeros(1, len(LEVELS)))
    """[horizon, levels] what calibration adds to the quantiles, in units of their spread."""
    names: tuple[str, ...] = ()
    frequency: str = ""
    scaler: Scaler = field(default_factory=lambda: Scaler(_NOTHING, _NOTHING))
    fitted_until: np.ndarray = field(default_factory=_NOTHING.copy)
    """Per series, the last tick of the local clock that training or validation saw."""
    fingerprint: str = ""
    """The hash of the data whose test split the model has not seen; empty if there is none."""
    encoding: Encoding = field(default_factory=Encoding)
    source: dict[str, Any] = field(default_factory=dict)
    """The `options` under which its data was read, given or detected, and the `sha256` of that."""
    held_out: "Model | None" = None
    """The model as it was before it learnt from the validation and test splits."""
    limits: Tensor | None = None
    """[series, 2] the least and the greatest value that the user allows."""
    tracker: Tracker | None = None
    override: QuantileOverride | None = None

    @property
    def fitted(self) -> bool:
        return bool(self.frequency)

    @property
    def scored(self) -> "Model":
        """The model that has not seen the test split."""
        return self.held_out or self

    @property
    def data_files(self) -> list[Path]:
        """The files that it was trained and updated on."""
        return [path for one in (self, self.scored) if (path := data_file(one.config))]

    @property
    def t_delta(self) -> int:
        return self.ensemble.first.t_delta

    @property
    def least_history(self) -> int:
        return max(network.method.recipe.least_history for network in self.ensemble.networks)

    @property
    def device(self) -> torch.device:
        return self.ensemble.first.method.device

    @property
    def calendar(self) -> Calendar:
        return Calendar.of(self.frequency)

    def to(self, device: torch.device) -> Self:
        """Moves the networks in place."""
        for network in self.ensemble.networks:
            network.method.to(device)
        return self

    def with_config(self, config: Config) -> Self:
        """Take a config that differs from its own only in how it samples and runs."""
        return replace(self, config=config)

    def under(self, **evaluation: Any) -> Self:
        """Take other settings of the `evaluation` section."""
        return self.with_config(resolved(self.config, flatten(evaluation, "evaluation.")))

    def resized(self, config: Config) -> Self:
        """Give a prior another config. Its weights serve any context and horizon."""
        network, method = self.ensemble.first, copy.copy(self.ensemble.first.method)
        method.config = config
        return replace(self, config=config, ensemble=Ensemble((replace(network, method=method),)))

    @property
    def as_scored(self) -> Self:
        """The model as benchmarks score it, with one point forecast for both MSE and MAE.

        The paper's samplers are scored by their network's own samples, which no other member moves.
        """
        if self.sampler != "calibrated":
            return replace(self, ensemble=Ensemble((self.ensemble.first,)))
        return self if self.early_mean else self.under(mean="centre")

    @property
    def sampler(self) -> str:
        return self.config.evaluation.sampler

    @property
    def samples(self) -> int:
        return self.config.evaluation.samples

    @property
    def stop(self) -> int:
        """The timestep at which the paper's samplers end."""
        return self.config.evaluation.stop or self.t_delta if self.sampler == "early" else FULL

    @cached_property
    def early_mean(self) -> Self | None:
        """The sampler of the paper's point forecast, if that is a calibrated forecast's mean."""
        wanted = self.sampler == "calibrated" and self.config.evaluation.mean == "early"
        return self.under(sampler="early", samples=PAPER_SAMPLES) if wanted else None

    @cached_property
    def networks(self) -> list[Member]:
        """The ensemble's networks, under this model's config."""
        return [network.under(self.config) for network in self.ensemble.networks]

    @cached_property
    def sampling(self) -> Member:
        """The network whose reverse process the sampler runs."""
        calibrated = self.sampler == "calibrated"
        return (self.ensemble.path_model if calibrated else self.ensemble.first).under(self.config)

    @cached_property
    def largest(self) -> Member:
        """The network that needs the most memory."""
        return max(self.networks, key=lambda one: sampling_bytes(one.method, one.draws))

    def context_for(self, panel: Panel) -> int:
        """Count the steps of history that the members need of this data."""
        recipes = (one.method.recipe_type(one.config) for one in self.networks)
        return max(recipe.context_within(int(panel.lengths.max())) for recipe in recipes)

    def support(self, batch: Batch) -> Support:
        limits = None if self.limits is None else self.limits[batch.series]
        return Support(batch.history, limits, guard=self.config.data.guard)

    def marginals(self, batch: Batch, first: Marginals | None = None) -> Marginals:
        """Run the members and combine them. `first` stands in for the first network's forecast."""
        forecasts = {self.ensemble.first: first} if first else {}
        for stored, network in zip(self.ensemble.networks, self.networks, strict=True):
            forecasts[stored] = forecasts.get(stored) or network.forecast(batch)
        return self.ensemble.combine(lambda one: forecasts.get(one) or one.forecast(batch))

    def quantiles(self, batch: Batch, *, tails: bool = True) -> tuple[Tensor, Tensor]:
        """Give the [rows, horizon] centre and the calibrated [rows, horizon, levels] quantiles.

        They stand at `KNOTS`, or without the tails at `LEVELS`.
        """
        (centre, offsets), support = self.marginals(batch), self.support(batch)
        assert offsets is not None
        quantiles = centre[..., None] + corrected(offsets, self.corrections)
        if self.tracker:
            quantiles = self.tracker(support.keep(quantiles), batch)
        if self.override:
            centre, quantiles = self.override.over(centre, quantiles, batch)
        quantiles = support.keep(with_tails(quantiles, batch.history) if tails else quantiles)
        return support.keep(centre), at_knots(quantiles) if tails else quantiles

    def reverse_paths(self, batch: Batch) -> Tensor:
        """Draw [rows, samples, horizon] paths with one of the paper's samplers."""
        if self.sampler == "instance":
            paths = self.sampling.per_instance(batch, self.samples)
        else:
            paths = self.sampling.paths(batch, self.samples, stop=self.stop)
        # The paths' mean stands in for their network's centre, and they move with the ensemble's.
        mean = paths.mean(1)
        shift = self.marginals(batch, Marginals(mean, mean[..., None])).centre - mean
        return self.support(batch).keep(paths + shift[:, None])

    def forecast(
        self, batch: Batch, levels: Sequence[float], scenario: GaussianCopula | None = None
    ) -> Forecast:
        """Forecast each lead by itself. Calibrated samples are evenly spaced quantiles."""
        if self.sampler != "calibrated":
            return from_samples(self.reverse_paths(batch), levels)
        (centre, quantiles), support = self.quantiles(batch), self.support(batch)
        centre = self.early_mean.reverse_paths(batch).mean(1) if self.early_mean else centre
        if scenario is not None:
            spread = scenario.deviation
            scores = scenario.mean[..., None] + spread[..., None] * scores_at_knots(quantiles)
            free, quantiles = median_of(quantiles), support.keep(at_scores(quantiles, scores))
            centre = support.keep(median_of(quantiles) + (centre - free) * spread)
        # Unless they are thousands, the samples lie between quantiles that are within the bounds.
        samples = at_levels(quantiles, even_levels(self.samples))
        samples = support.keep(samples) if self.samples > 0.5 / KNOTS[0] else samples
        wanted = support.onto_floor(support.keep(at_levels(quantiles, levels)))
        if self.config.evaluation.mean != "distribution":
            return Forecast(centre, samples, wanted)
        mean, median = support.keep(mean_of(quantiles)), support.onto_floor(median_of(quantiles))
        return Forecast(mean, samples, wanted, median)

    def chunk_size(self, windows: Windows) -> int:
        """Count the indices that `forecast` can take at once."""
        network, drawn, kept = self.largest, self.samples, self.samples
        if self.sampler == "calibrated":
            drawn = max(PAPER_SAMPLES if self.early_mean else 1, network.draws)
        elif self.sampler == "instance":
            kept *= len(network.grid.steps)
        return network.chunk_size(windows, drawn, kept)

    @property
    def calls(self) -> int:
        """How often `forecast` runs a network."""
        if self.sampler != "calibrated":
            return len(self.sampling.grid.down_to(self.stop, skip=self.sampler != "instance"))
        return sum(one.calls for one in (*self.networks, self.early_mean) if one)

    @property
    def calibrated_flops(self) -> int:
        """What one row's calibrated forecast costs, with any samples for its mean."""
        return sum(one.flops_per_row for one in (*self.networks, self.early_mean) if one)

    @property
    def flops_per_row(self) -> int:
        """What one row's `forecast` and scores cost."""
        values = self.samples * self.config.data.horizon
        if self.sampler == "calibrated":
            return self.calibrated_flops + values * _FLOPS_PER_QUANTILE
        drawing = self.calls * flops_of(self.sampling.method).of(self.samples)
        return drawing + values * _FLOPS_PER_SORTED_VALUE
