"""Forecasts past the end of each series, as tables in the data's own units and times."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.config import changed
from distdiff.data.batch import Batch
from distdiff.data.outliers import spikes
from distdiff.data.panel import Panel
from distdiff.data.windows import Windows, coprime_stride
from distdiff.errors import DistdiffError, counted, listing, warn
from distdiff.evaluation.tables import keys_of, stacked
from distdiff.forecast.limits import Limits, limits_of
from distdiff.forecast.order import Order
from distdiff.forecast.planning.cold_start import new_items, with_new_items
from distdiff.forecast.planning.given import Given, given_values
from distdiff.forecast.plans import check_future
from distdiff.forecast.rollout import Copulas, continued, rolled_paths, stretch
from distdiff.methods.registry import all_built_in
from distdiff.model.alignment import (
    align,
    as_trained,
    last_share,
    long_enough,
    sized_for,
    steps_seen,
)
from distdiff.model.calibration.tracking import Tracker
from distdiff.model.model import Model
from distdiff.model.paths import copula_of, earlier_origins, path_chunk_size, usual_copula
from distdiff.runtime.hardware import host_bytes, spelt_bytes
from distdiff.runtime.keyed import derive, uniform
from distdiff.runtime.ranks import Ranks

_CHECKED_ROWS, _ROUNDING_ERROR = 4096, 1e-3
_LONG_HORIZON, _MOST_HISTORIES = 10_000, 10  # a horizon that is past both is taken for a mistake
_TRACKED_WINDOWS, _TRACKED_SHARE = 200, 0.3
_BYTES_PER_VALUE = 32  # in a table, with its keys
_SCALING_CONTEXTS = 8  # history that gives an unseen series its scale


def steps_late(panel: Panel, horizon: int) -> np.ndarray:
    """How far each series is behind its table. One that is further than a horizon has stopped."""
    return np.where(panel.behind <= horizon, panel.behind, 0)


class NextHorizon:
    """A request for a forecast: one window per series, starting after its last value.

    A series that is up to a horizon behind the others gets as many steps more, to end with them.
    All ranks hold the panel, and share its rows.
    """

    def __init__(
        self,
        model: Model,
        panel: Panel,
        ranks: Ranks,
        horizon: int | None = None,
        limits: Limits = None,
        non_negative: bool = False,
        *,
        track: bool = False,
        joint: bool = False,
        catching_up: Callable[[Panel, int], np.ndarray] = steps_late,
    ) -> None:
        config, self.ranks = model.config, ranks
        related = not config.data.whole_windows and config.reading.related
        panel = as_trained(model, with_new_items(panel, related, model.least_history))
        model = sized_for(model, panel, panel.lengths)
        limited = limits_of(panel, config, limits, non_negative=non_negative)
        self.limits = limited[panel.lengths >= model.least_history]  # [series, 2] in their units
        panel = long_enough(model, panel)
        asked = config if horizon is None else changed(config, {"data.horizon": horizon})
        _check_extent(panel, horizon := asked.data.horizon)
        _warn_of_early_ends(panel, horizon, planned=bool(config.reading.known))
        self.horizons = horizon + catching_up(panel, horizon)  # [series]
        self.horizon = int(self.horizons.max())  # arrays have as many steps for all series
        # The windows hold a whole number of the network's calls, which have so many leads.
        self.steps = steps = min(max(config.data.horizon, self.horizon), model.ensemble.reach)
        tracker = tracking(model, panel) if track else None

        kept = max(_SCALING_CONTEXTS * model.config.context, context := model.context_for(panel))
        if (joint or panel.given is not None) and {*panel.names} <= {*model.names}:
            # Earlier errors need more history, which would give an unseen series another scale.
            kept = max(kept, context + steps * earlier_origins(model, steps))
        self.panel = panel = panel.tail(kept)
        whole = steps * math.ceil(self.horizon / steps)
        model, self.windows = align(model, panel, panel.lengths, panel.lengths, horizon=whole)
        self.scaler = self.windows.panel.scaler
        check_future(panel, self.windows.panel, self.horizons)
        if config.data.guard:
            _warn_of_spikes(panel, self.windows.by_rows())
        self.known = given_values(panel, model, self.horizons, steps)  # [series, steps], or NaN
        # The limits are a little wide here, and `_as_given` makes them exact.
        standard = self._standardised(self.limits)
        standard += standard.new_tensor([-1e-6, 1e-6]) * (1 + standard.abs())
        override = new_items(model, panel, self.windows, steps) if related else None
        self.model = replace(model, limits=standard, tracker=tracker, override=override)

    def _standardised(self, values: np.ndarray) -> Tensor:
        standard = (values - self.scaler.mean[:, None]) / self.scaler.std[:, None]
        return torch.tensor(standard, dtype=torch.float32, device=self.windows.device)

    def _as_given(self, values: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Undo any rounding past the limits, or of given values, in [rows, any, horizon] values."""
        if np.isfinite(self.limits[series]).any():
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

    def _path_chunk_size(self) -> int:
        model, windows = self.model, self.windows
        if windows.horizon == self.steps:
            return path_chunk_size(model, windows)
        # Past the first call, every sample becomes a row of its own.
        return model.largest.chunk_size(windows, max(model.largest.draws, 2), copies=model.samples)

    def _first(self, batch: Batch) -> Batch:
        return stretch(batch, batch.context, 0, self.steps)

    @cached_property
    def _given(self) -> Given | None:
        series = torch.tensor(np.flatnonzero(~np.isnan(self.known).all(1)))
        if not len(series):
            return None
        chunks = (series // self.windows.width).unique().split(self._path_chunk_size())
        batches = (self._first(self.windows.gather(rows)) for rows in chunks)
        return Given(self.model, self._standardised(self.known), self.windows, batches)

    def _copulas(self, batch: Batch) -> Copulas:
        """Give that of the first call, under any given values, and that of all later calls."""
        usual = usual_copula(self.model, first := self._first(batch), self.windows)
        if self._given is None:
            return usual, usual
        return self._given.applied(
            usual or copula_of(self.model, first, self.windows), first
        ), usual

    def values(
        self, levels: Sequence[float], change: Callable[[Batch], Batch] | None = None
    ) -> np.ndarray:
        """Give the [series, horizon, 1 + levels] mean and quantiles, perhaps of changed batches."""
        values = np.empty((len(self.panel), self.horizon, 1 + len(levels)), dtype=np.float32)
        longer = self.horizons > self.steps  # only these series need paths that roll on

        # It saves a tenth of a small forecast, but a user's part may take gradients.
        @torch.inference_mode(all_built_in())
        def forecast(model: Model, rolls: bool, rows: Tensor) -> Tensor:
            batch = change(self.windows.gather(rows)) if change else self.windows.gather(rows)
            copulas = self._copulas(batch) if rolls or self._given else (None, None)
            found = model.forecast(self._first(batch), levels, copulas[0] if self._given else None)
            if rolls:
                found = continued(found, rolled_paths(model, batch, self.steps, copulas), levels)
            return F.pad(stacked(found), (0, 0, 0, self.horizon - found.mean.shape[1]))

        for rolls in np.unique(longer).tolist():
            rows = torch.tensor(np.flatnonzero((longer == rolls)[:: self.windows.width]))
            sampled = rolls or self.model.sampler != "calibrated"
            model = self.model if sampled else self.model.under(samples=1)
            size = (
                self._path_chunk_size() if rolls or self._given else model.chunk_size(self.windows)
            )
            pieces = self.ranks.map_chunks(partial(forecast, model, rolls), rows, size)
            values[longer == rolls] = torch.cat(list(pieces)).numpy()
        series = np.arange(len(self.panel))
        restored = self.scaler.restore(values, series)
        return self._as_given(restored.swapaxes(1, 2), series).swapaxes(1, 2)

    def samples(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield this rank's series, some at a time, with their [series, samples, horizon] paths."""
        config, panel, size = self.model.config, self.panel, self._path_chunk_size()
        counts = np.logical_and.reduceat(np.nan_to_num(panel.values) % 1 == 0, panel.offsets)
        counts &= ((panel.observed(panel.lengths) > 0) | counts.all()) & config.data.guard
        ordered = config.data.guard and self.model.sampler == "calibrated"
        order = Order.of(panel) if ordered else Order.none(len(panel))
        chunks = list(torch.arange(len(self.windows)).split(size))
        if self.windows.width == 1:
            chunks = [torch.tensor(rows) for rows in order.together(size)]
        for batch in map(self.windows.gather, self.ranks.shard(chunks)):
            paths = rolled_paths(self.model, batch, self.steps, self._copulas(batch))
            series = batch.series.cpu().numpy()
            values = self.scaler.restore(paths[..., : self.horizon].cpu().numpy(), series)
            whole = counts[series]
            values[whole] = _rounded(values[whole], batch.key.cpu()[whole], config.evaluation.seed)
            order.keep(values, series)
            yield series, self._as_given(values, series)

    def require_room(self, series: int) -> None:
        """Refuse to hold more samples of so many series, or of their sums, than fit into memory."""
        samples = self.model.samples
        if (size := _BYTES_PER_VALUE * series * samples * self.horizon) > host_bytes():
            raise DistdiffError(
                f"{samples:,} samples of {self.horizon:,} steps for {series:,} series would take "
                f"about {spelt_bytes(size)}, which is more memory than there is. Ask for fewer."
            )

    def paths(self) -> pd.DataFrame:
        self.require_room(len(self.panel))
        values = np.empty((len(self.panel), samples := self.model.samples, self.horizon))
        for series, paths in self.samples():
            values[series] = paths
        numbers = np.broadcast_to(np.arange(samples)[:, None], values.shape)
        return self.table({"sample": numbers.ravel(), "y": values.ravel()}, samples)


def tracking(model: Model, panel: Panel) -> Tracker:
    """Let a tracker follow the model's forecasts since it was fitted, or over the latest part."""
    first = steps_seen(model, panel) if model.names else last_share(panel, _TRACKED_SHARE)
    _, windows = align(model, panel, first, panel.lengths - 1, known=panel.lengths)
    windows = windows.strided(
        coprime_stride(windows.windows / _TRACKED_WINDOWS, model.calendar.season)
    )
    tracker = Tracker(len(panel), windows.horizon)
    model = replace(model, tracker=tracker).under(sampler="calibrated", samples=1)
    for rows in windows.by_time()[0].split(model.chunk_size(windows)) if len(windows) else ():
        model.quantiles(windows.gather(rows), tails=False)
    return tracker


def _rounded(values: np.ndarray, keys: Tensor, seed: int) -> np.ndarray:
    """Round up with the chance of the fraction, which keeps the mean.

    A mere rounding error has none.
    """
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
        places = [f"{panel.names[i]} at {t}" for i, t in zip(series, times, strict=True)]
        warn(
            f"Ignored {counted(len(found), 'lone reading')} far outside all others: "
            f"{listing(places, 3)}. The setting data.guard=false keeps them."
        )
