"""Roll the forecast origin through data that the model was not fitted on."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from distdiff.calibration.tracking import Tracker
from distdiff.config import Config
from distdiff.data.batch import UNSEEN, Batch
from distdiff.data.encoding import Encoding
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.seasons import season_of
from distdiff.data.windows import Windows, coprime_stride
from distdiff.errors import DistdiffError, TooShortError, listing, warn
from distdiff.evaluation.joint import joint_scores
from distdiff.evaluation.metrics import INTERVAL_LEVELS
from distdiff.evaluation.report import Sums, score_table
from distdiff.evaluation.scoring import MODEL, scored_batches, simple_baselines, warn_if_few
from distdiff.forecasting.alignment import adapt_to_data, align_to_model, as_trained, identities
from distdiff.forecasting.marginals import Forecast
from distdiff.forecasting.recent import steps_seen
from distdiff.forecasting.samplers import Predictor
from distdiff.forecasting.tables import columns_of, keys_of, stacked
from distdiff.forecasting.trained import TrainedModel
from distdiff.methods.simple import Simple
from distdiff.runtime.journal import Journal
from distdiff.runtime.ranks import Ranks

_MOST_WINDOWS, _MOST_VALUES = 200, 5_000_000
_UNSEEN_SHARE, _JOINT_WINDOWS = 0.2, 100


class Rolling(NamedTuple):
    """What a backtest does beside forecasting."""

    track: bool = False
    joint: bool = False
    update_every: int | None = None
    update: Callable[[TrainedModel, Panel], TrainedModel] | None = None


class _Scored(NamedTuple):
    """One batch."""

    series: Tensor
    sums: dict[str, tuple[Tensor, Tensor]]  # each model's, for each row and for each lead
    forecasts: pd.DataFrame
    errors: Tensor


def _first_origins(model: TrainedModel, panel: Panel) -> np.ndarray:
    """Just after fitting ended. An unseen series that ends before then gives its last fifth."""
    numbers, ends = identities(model, panel), panel.lengths
    first = steps_seen(model, panel) if model.names else ends
    last_part = np.ceil(_UNSEEN_SHARE * ends).astype(np.int64)
    first = np.where((numbers == UNSEEN) & (first == ends), ends - last_part, first)
    return np.minimum(np.maximum(first, model.least_history), ends)


def _honest(model: TrainedModel, panel: Panel) -> TrainedModel:
    """The delivered model where a horizon of the data is new to it; else the held-out one."""
    if model.held_out is None:
        return model
    new = (panel.lengths - _first_origins(model, panel))[identities(model, panel) != UNSEEN]
    return model if len(new) and np.median(new) >= model.config.data.horizon else model.held_out


def _baselines(panel: Panel, windows: Windows, season: int) -> dict[str, Simple]:
    """One regression serves all series, so it may see none of them past the earliest origin."""
    starts, context, horizon = panel.ticks_at(0 * panel.lengths), windows.context, windows.horizon
    end = np.clip((starts + windows.first)[windows.counts > 0].min() - starts, 0, windows.first)
    past = Windows(
        windows.panel, np.minimum(context, end // 2), end - horizon, end, context, horizon
    )
    return simple_baselines(past, season, Journal(Ranks.alone(past.device)))


def _rows_of(
    panel: Panel, scaler: Scaler, batch: Batch, forecast: Forecast, levels: Sequence[float] | None
) -> pd.DataFrame:
    series, origins, horizon = (
        batch.series.cpu().numpy(),
        batch.origin.cpu().numpy(),
        batch.history.horizon,
    )
    positions = origins[:, None] + np.arange(horizon)
    inside = positions < panel.lengths[series, None]
    truth = np.where(inside, panel.values[panel.offsets[series, None] + positions * inside], np.nan)
    columns = keys_of(panel, series, origins, horizon)
    columns |= {"cutoff": panel.times(series, origins - 1).repeat(horizon), "y": truth.ravel()}
    columns |= columns_of(
        scaler.restore(stacked(forecast).numpy(), series), levels or INTERVAL_LEVELS
    )
    if forecast.median is not None and not levels:
        columns["0.5"] = scaler.restore(forecast.median.cpu().numpy(), series).ravel()
    return pd.DataFrame(columns, series.repeat(horizon))


def _stages(
    model: TrainedModel, panel: Panel, windows: Windows, rolling: Rolling
) -> Iterator[tuple[TrainedModel, Tensor]]:
    """The rows in the order of their origins, each with the model as it was updated by then."""
    rows, origins = windows.by_time()
    stages = (origins - origins[0]) // (rolling.update_every or 2**62)
    for stage in stages.unique():
        own = stages == stage
        if stage and rolling.update:
            ends = panel.steps_until(np.full(len(panel), int(origins[own][0]) - 1))
            begun = np.flatnonzero(ends)
            model = rolling.update(model, panel.select(begun).between(0 * begun, ends[begun]))
        yield model, rows[own]


def _errors_without(predictor: Predictor, batch: Batch, encoding: Encoding) -> Tensor:
    """The centre's summed absolute error, as it is and with each covariate unknown in turn."""
    if not encoding.columns:
        return torch.zeros(1)
    batches = [batch, *(batch.without(span) for _, span in encoding.spans())]
    centres = (predictor.quantiles(one, tails=False)[0] for one in batches)
    return torch.stack([(centre - batch.target).abs().nansum() for centre in centres]).cpu()


def run_backtest(
    model: TrainedModel,
    config: Config,
    panel: Panel,
    rolling: Rolling,
    levels: Sequence[float] | None = None,
    ranks: Ranks | None = None,
) -> tuple[Sums, pd.DataFrame]:
    """The sums of its scores, and every forecast."""
    panel = as_trained(model, panel)
    model = _honest(model, panel)
    first, horizon = _first_origins(model, panel), config.data.horizon
    model, season = adapt_to_data(model, config, panel, first), season_of(panel, config.data, first)
    if horizon > (reach := model.ensemble.reach):
        raise DistdiffError(
            f"A prior is backtested up to horizon {reach}. Fit a model for {horizon}."
        )
    model.predictor().warn_if_uncalibrated()
    tensors, scaler = align_to_model(model, panel, first)
    windows = Windows.within(tensors, first, panel.lengths, model.context_for(panel), horizon)
    if not len(windows):
        raise TooShortError(
            "All of this data was used in fitting, so a backtest on it would flatter the model. "
            "Give newer data, or fit with data.test_fraction above 0."
        )
    if idle := [panel.names[i] for i in np.flatnonzero(windows.counts == 0)]:
        warn(f"Not backtested, for lack of values after the end of fitting: {listing(idle)}.")
    density = max(windows.windows / _MOST_WINDOWS, windows.rows * horizon / _MOST_VALUES)
    windows = windows.strided(config.evaluation.stride or coprime_stride(density, season))

    baselines, tracker = (
        _baselines(panel, windows, season),
        Tracker(len(panel), horizon) if rolling.track else None,
    )
    ranks = ranks or Ranks.alone(model.device)
    sharing = Ranks.alone(model.device) if tracker else ranks  # it needs every earlier origin

    def scored(fixed: Predictor, rows: Tensor) -> Iterator[_Scored]:
        for batch, forecast, terms in scored_batches(
            replace(fixed, tracker=tracker), baselines, windows, rows, levels or INTERVAL_LEVELS
        ):
            parts = {name: part.cpu().double() for name, part in terms.items()}
            yield _Scored(
                batch.series.cpu(),
                {name: (part.sum(1), part.sum(0)) for name, part in parts.items()},
                _rows_of(panel, scaler, batch, forecast, levels),
                _errors_without(fixed, batch, model.encoding),
            )

    by_series: dict[str, Tensor] = {}
    by_lead: dict[str, Tensor] = {}
    frames, errors = [], torch.zeros(1 + len(model.encoding.columns))
    for current, rows in _stages(model, panel, windows, rolling):
        own = partial(scored, current.predictor(model.config), sharing.shard(rows))
        for one in sharing.concatenate(own):
            for name, (of_rows, of_leads) in one.sums.items():
                by_series.setdefault(name, of_rows.new_zeros(len(panel), of_rows.shape[-1]))
                by_series[name].index_add_(0, one.series, of_rows)
                by_lead[name] = by_lead.get(name, 0) + of_leads
            frames.append(one.forecasts)
            errors += one.errors

    if not by_lead[MODEL][:, 0].any():
        raise TooShortError("The backtest's windows hold only missing values. Lower the stride.")
    warn_if_few(windows)
    totals = (
        joint_scores(model.predictor(), windows, _JOINT_WINDOWS, scaler, ranks)
        if rolling.joint
        else []
    )
    sums = Sums(
        by_lead,
        score_table(by_series, unique_id=panel.labels(np.arange(len(panel)))),
        [column[:2] for column in model.encoding.columns],
        errors,
        totals,
    )
    return sums, panel.with_keys(pd.concat(frames).sort_index(kind="stable", ignore_index=True))
