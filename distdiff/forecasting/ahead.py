"""Forecasts past the end of each series, as tables in the data's own units and times."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.config import Config, changed
from distdiff.data.batch import Batch
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.spikes import spikes
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError, counted, listing, warn
from distdiff.forecasting.alignment import (
    adapt_to_data,
    align_to_model,
    as_trained,
    check_future,
    long_enough,
)
from distdiff.forecasting.earlier import earlier_origins
from distdiff.forecasting.given import Given, given_values
from distdiff.forecasting.launches import launches, with_launches
from distdiff.forecasting.limits import Limits, limits_of
from distdiff.forecasting.order import Order
from distdiff.forecasting.recent import tracking
from distdiff.forecasting.rollout import Laws, continued, rolled_paths, stretch
from distdiff.forecasting.samplers import Predictor
from distdiff.forecasting.tables import columns_of, keys_of, stacked
from distdiff.forecasting.trained import TrainedModel
from distdiff.registry.parts import all_built_in
from distdiff.runtime.hardware import host_bytes, spelt_bytes
from distdiff.runtime.keyed import derive, uniform
from distdiff.runtime.ranks import Ranks

_CHECKED_ROWS, _ROUNDING_ERROR = 4096, 1e-3
_LONG_HORIZON, _MOST_HISTORIES = 10_000, 10  # a horizon that is past both is taken for a mistake
_BYTES_PER_VALUE = 32  # in a table, with its keys
_SCALING_CONTEXTS = 8  # history that gives an unseen series its scale


def steps_late(panel: Panel, horizon: int) -> np.ndarray:
    """How far each series is behind its table. One that is further than a horizon has stopped."""
    return np.where(panel.behind <= horizon, panel.behind, 0)


def from_own_ends(panel: Panel, _horizon: int) -> np.ndarray:
    """No series is late where each has had its own last horizon held back."""
    return 0 * panel.lengths


@dataclass(frozen=True)
class NextHorizon:
    """One window per series, starting after its last value.

    A series that is up to a horizon behind the others gets as many steps more, to end with them.
    """

    predictor: Predictor
    panel: Panel
    scaler: Scaler
    windows: Windows
    horizons: np.ndarray
    """[series] the steps that each one is forecast for."""
    steps: int
    """Leads of one call of the network. The windows hold a whole number of them."""
    known: np.ndarray
    """[series, steps] the given values, and NaN where there is none."""
    limits: np.ndarray
    """[series, 2] in the data's units."""
    ranks: Ranks
    """They all hold the panel, and share its rows."""

    @classmethod
    def of(
        cls,
        model: TrainedModel,
        config: Config,
        panel: Panel,
        *,
        horizon: int | None = None,
        limits: Limits = None,
        non_negative: bool = False,
        track: bool = False,
        joint: bool = False,
        ranks: Ranks | None = None,
        catching_up: Callable[[Panel, int], np.ndarray] = steps_late,
    ) -> Self:
        related = not model.config.data.whole_windows and config.reading.related
        panel = with_launches(panel, related, model.least_history)
        panel = as_trained(model, panel)
        model = adapt_to_data(model, config, panel, panel.lengths)
        model.predictor().warn_if_uncalibrated()
        ranges = limits_of(panel, config, limits, non_negative=non_negative)
        ranges = ranges[panel.lengths >= model.least_history]
        panel, steps = long_enough(model, panel), config.data.horizon
        horizon = (
            steps if horizon is None else changed(config, {"data.horizon": horizon}).data.horizon
        )
        _check_extent(panel, horizon)
        horizons = horizon + catching_up(panel, horizon)
        _warn_of_early_ends(panel, horizon, planned=bool(config.reading.known))
        steps = min(max(steps, longest := int(horizons.max())), model.ensemble.reach)
        whole = steps * math.ceil(longest / steps)

        tracker = tracking(model, panel) if track else None
        kept = max(_SCALING_CONTEXTS * model.config.context, model.context_for(panel))
        if (joint or panel.given is not None) and {*panel.names} <= {*model.names}:
            # Earlier errors need more history, which would give an unseen series another scale.
            kept = max(kept, model.context_for(panel) + steps * earlier_origins(steps))
        panel = panel.tail(kept)
        ends = panel.lengths
        predictor = replace(model.predictor(), tracker=tracker)
        tensors, scaler = align_to_model(model, panel, ends, whole)
        windows = Windows(tensors, ends, ends, ends, model.context_for(panel), whole)
        check_future(panel, tensors, horizons)
        if np.isfinite(ranges).any():
            standard = (ranges - scaler.mean[:, None]) / scaler.std[:, None]
            standard += (-1e-6, 1e-6) * (1 + np.abs(standard))  # `_as_given` makes them exact
            predictor = replace(predictor, limits=torch.tensor(standard).float().to(model.device))
        if related:
            predictor = replace(
                predictor, settled=launches(model.predictor(), panel, scaler, windows, steps)
            )
        if config.data.guard:
            _warn_of_spikes(panel, windows.by_rows())
        known = given_values(panel, predictor, horizons, steps)
        return cls(
            predictor,
            panel,
            scaler,
            windows,
            horizons,
            steps,
            known,
            ranges,
            ranks or Ranks.alone(model.device),
        )

    @property
    def horizon(self) -> int:
        """The most steps of any series. Arrays have as many for all."""
        return int(self.horizons.max())

    def _as_given(self, values: np.ndarray, series: np.ndarray) -> np.ndarray:
        """[rows, any, horizon] values that keep their limits despite any rounding, and in which
        the given ones stand as they were given."""
        if self.predictor.limits is not None:
            values = values.clip(*self.limits[series].T[..., None, None])
        known = self.known[series, None, : self.horizon]
        np.copyto(values[..., : self.steps], known, where=~np.isnan(known))
        return values

    def table(self, columns: dict[str, np.ndarray], copies: int = 1) -> pd.DataFrame:
        """Each series' own steps of flattened [series, copies, horizon] columns, with keys."""
        series = np.repeat(np.arange(len(self.panel)), copies)
        keys = keys_of(self.panel, series, self.panel.lengths[series], self.horizon)
        own = (np.arange(self.horizon) < self.horizons[series, None]).ravel()
        table = self.panel.with_keys(pd.DataFrame(keys | columns))
        return table if own.all() else table[own].reset_index(drop=True)

    def _chunked(
        self, predictor: Predictor, rows: Tensor, *, paths: bool, rolls: bool = True
    ) -> Sequence[Tensor]:
        if rolls and self.windows.horizon > self.steps:  # every sample becomes a row of its own
            draws = max(predictor.largest.draws, 2)
            return predictor.largest.chunked(self.windows, rows, draws, copies=predictor.samples)
        return predictor.chunked(self.windows, rows, paths=paths)

    def _first(self, batch: Batch) -> Batch:
        return stretch(batch, batch.context, 0, self.steps)

    @cached_property
    def _standard(self) -> Tensor:
        values = (self.known - self.scaler.mean[:, None]) / self.scaler.std[:, None]
        return torch.tensor(values, dtype=torch.float32, device=self.windows.device)

    @cached_property
    def _given(self) -> Given | None:
        series = torch.tensor(np.flatnonzero(~np.isnan(self.known).all(1)))
        if not len(series):
            return None
        chunks = self._chunked(self.predictor, (series // self.windows.width).unique(), paths=True)
        batches = map(self.windows.gather, chunks)
        return Given.of(self.predictor, self._standard, self.windows, map(self._first, batches))

    def _laws(self, batch: Batch) -> Laws:
        first = self._first(batch)
        usual = self.predictor.usual_law(first, self.windows)
        if self._given is None:
            return usual, usual
        return self._given.applied(usual or self.predictor.law(first, self.windows), first), usual

    def _forecast(
        self, predictor: Predictor, batch: Batch, levels: Sequence[float], *, rolls: bool
    ) -> Tensor:
        """[rows, horizon, 1 + levels]. Unless it `rolls`, only the first stretch is filled."""
        laws = self._laws(batch) if rolls or self._given else (None, None)
        forecast = predictor.forecast(self._first(batch), levels, laws[0] if self._given else None)
        if rolls:
            forecast = continued(forecast, rolled_paths(predictor, batch, self.steps, laws), levels)
        return F.pad(stacked(forecast), (0, 0, 0, self.horizon - forecast.mean.shape[1]))

    def values(
        self, levels: Sequence[float], change: Callable[[Batch], Batch] = lambda batch: batch
    ) -> np.ndarray:
        """[series, horizon, 1 + levels] the mean and the quantiles, perhaps of changed batches."""
        values = np.empty((len(self.panel), self.horizon, 1 + len(levels)), dtype=np.float32)
        longer = self.horizons > self.steps  # only these series need paths that roll on

        # It saves a tenth of a small forecast, but a user's part may take gradients.
        @torch.inference_mode(all_built_in())
        def forecast(rolls: bool) -> list[Tensor]:
            rows = np.flatnonzero((longer == rolls)[:: self.windows.width])
            predictor, own = self.predictor, self.ranks.shard(torch.tensor(rows))
            if not rolls and predictor.sampler == "calibrated":
                predictor = predictor.under(samples=1)
            chunks = self._chunked(predictor, own, paths=bool(self._given), rolls=rolls)
            batches = map(change, map(self.windows.gather, chunks))
            return [self._forecast(predictor, batch, levels, rolls=rolls) for batch in batches]

        for rolls in np.unique(longer).tolist():
            pieces = self.ranks.concatenate(partial(forecast, rolls))
            values[longer == rolls] = torch.cat(pieces).numpy()
        series = np.arange(len(self.panel))
        restored = self.scaler.restore(values, series)
        return self._as_given(restored.swapaxes(1, 2), series).swapaxes(1, 2)

    def quantiles(self, levels: Sequence[float]) -> pd.DataFrame:
        return self.table(columns_of(self.values(levels), levels))

    def samples(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """This rank's series, some at a time, with their [series, samples, horizon] paths."""
        config, values = self.predictor.config, np.nan_to_num(self.panel.values)
        counts = np.logical_and.reduceat(values % 1 == 0, self.panel.offsets)
        counts &= (self.panel.observed(self.panel.lengths) > 0) | counts.all()
        counts &= (bounded := config.model.bounds and config.data.guard)
        ordered = bounded and config.model.joint and self.predictor.sampler == "calibrated"
        order = Order.of(self.panel) if ordered else Order.none(len(self.panel))
        chunks = self._chunked(self.predictor, torch.arange(len(self.windows)), paths=True)
        if self.windows.width == 1:
            chunks = [torch.tensor(rows) for rows in order.together(len(chunks[0]))]
        for batch in map(self.windows.gather, chunks[self.ranks.span(len(chunks))]):
            paths = rolled_paths(self.predictor, batch, self.steps, self._laws(batch))
            series = batch.series.cpu().numpy()
            values = self.scaler.restore(paths[..., : self.horizon].cpu().numpy(), series)
            whole = counts[series]
            values[whole] = _rounded(values[whole], batch.key.cpu()[whole], config.evaluation.seed)
            order.keep(values, series)
            yield series, self._as_given(values, series)

    def require_room(self, series: int) -> None:
        """For all samples of so many series, or sums of them, at once."""
        samples = self.predictor.samples
        if (size := _BYTES_PER_VALUE * series * samples * self.horizon) > host_bytes():
            raise DistdiffError(
                f"{samples:,} samples of {self.horizon:,} steps for {series:,} series would take "
                f"about {spelt_bytes(size)}, which is more memory than there is. Ask for fewer."
            )

    def all_samples(self) -> np.ndarray:
        """[series, samples, horizon]."""
        self.require_room(len(self.panel))
        values = np.empty((len(self.panel), self.predictor.samples, self.horizon))
        for series, paths in self.samples():
            values[series] = paths
        return values

    def paths(self) -> pd.DataFrame:
        samples = self.predictor.samples
        values = self.all_samples()
        numbers = np.broadcast_to(np.arange(samples)[:, None], values.shape)
        return self.table({"sample": numbers.ravel(), "y": values.ravel()}, samples)


def _rounded(values: np.ndarray, keys: Tensor, seed: int) -> np.ndarray:
    """Up with the chance of the fraction, which keeps the mean. A mere rounding error has none."""
    lots = uniform(keys, derive(seed, "rounding"), *values.shape[1:]).numpy()
    return np.floor(values + lots.clip(_ROUNDING_ERROR, 1 - _ROUNDING_ERROR))


def _check_extent(panel: Panel, horizon: int) -> None:
    """A slip of the finger would otherwise run for hours, or end in an overflow of the dates."""
    longest = int(panel.lengths.max())
    if horizon > max(_LONG_HORIZON, _MOST_HISTORIES * longest):
        raise DistdiffError(
            f"A horizon of {horizon:,} steps is over {_MOST_HISTORIES} times the longest series, "
            f"which has {longest:,}. Ask for a shorter one."
        )


def _warn_of_early_ends(panel: Panel, horizon: int, *, planned: bool) -> None:
    """Name the series that have stopped, and empty last rows unless those may hold a plan."""
    if len(stopped := np.flatnonzero(panel.behind > horizon)):
        last = panel.times(stopped[:1], panel.lengths[stopped[:1]] - 1)[0]
        warn(
            f"{listing((panel.names[i] for i in stopped), 4)} stopped over a horizon before the "
            f"others, the first at {last}. Such a series is forecast from its own end."
        )
    empty = (panel.rows_until or 0) - (panel.values_until or 0)
    if 0 < empty <= horizon and not planned and panel.calendar.unit != "count":
        start = panel.times(np.zeros(1, int), (panel.lengths + panel.behind)[:1])[0]
        warn(f"The table's last rows are empty, so the forecast starts early, at {start}.")


def _warn_of_spikes(panel: Panel, windows: Windows) -> None:
    found: list[tuple[int, int]] = []
    for rows in torch.arange(len(panel)).split(_CHECKED_ROWS):
        row, step = spikes(windows.gather(rows, guarded=False).history).nonzero().cpu().T
        found += zip(rows[row].tolist(), (step - windows.context).tolist(), strict=True)
    if found:
        series, back = np.array(found).T
        times = panel.times(series, panel.lengths[series] + back)
        places = listing(
            (f"{panel.names[i]} at {t}" for i, t in zip(series, times, strict=True)), 3
        )
        warn(
            f"Ignored {counted(len(found), 'lone reading')} far outside all others: {places}. The "
            "setting data.guard=false keeps them."
        )
