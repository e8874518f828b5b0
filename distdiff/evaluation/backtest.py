"""Roll the forecast origin through data that the model was not fitted on."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from distdiff.data.batch import UNSEEN, Batch
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.seasons import season_of
from distdiff.data.windows import Windows, coprime_stride
from distdiff.errors import DistdiffError, TooShortError, listing, warn
from distdiff.evaluation.joint import joint_scores
from distdiff.evaluation.metrics import INTERVAL_LEVELS
from distdiff.evaluation.report import Sums
from distdiff.evaluation.scoring import MODEL, Scored, Scorer, simple_baselines, warn_if_few
from distdiff.evaluation.tables import columns_of, keys_of, stacked
from distdiff.methods.simple import Simple
from distdiff.model.alignment import align, as_trained, identities, last_share, steps_seen
from distdiff.model.calibration.tracking import Tracker
from distdiff.model.model import Model
from distdiff.runtime.ranks import Ranks

_MOST_WINDOWS, _MOST_VALUES = 200, 5_000_000
_UNSEEN_SHARE, _JOINT_WINDOWS = 0.2, 100


def _first_origins(model: Model, panel: Panel) -> np.ndarray:
    """Begin just after fitting ended. An unseen series that ends by then gives its last fifth."""
    first = steps_seen(model, panel) if model.names else panel.lengths
    unseen = (identities(model, panel) == UNSEEN) & (first == panel.lengths)
    return np.where(unseen, last_share(panel, _UNSEEN_SHARE), first)


def _model_without_leakage(model: Model, panel: Panel) -> Model:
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
    return simple_baselines(past, season, Ranks.alone(past.device))


def _table_of(
    scored: Scored, panel: Panel, scaler: Scaler, levels: Sequence[float] | None
) -> pd.DataFrame:
    """Put a batch's forecasts beside their outcomes, in the data's units and indexed by series."""
    batch, forecast, horizon = scored.batch, scored.forecast, scored.batch.history.horizon
    series, origins = batch.series.cpu().numpy(), batch.origin.cpu().numpy()
    columns = keys_of(panel, series, origins, horizon)
    columns["cutoff"] = panel.times(series, origins - 1).repeat(horizon)
    columns["y"] = panel.at(series, origins[:, None] + np.arange(horizon)).ravel()
    columns |= columns_of(
        scaler.restore(stacked(forecast).numpy(), series), levels or INTERVAL_LEVELS
    )
    if forecast.median is not None and not levels:
        columns["0.5"] = scaler.restore(forecast.median.cpu().numpy(), series).ravel()
    return pd.DataFrame(columns, series.repeat(horizon))


def _errors_without(model: Model, batch: Batch) -> Tensor:
    """Sum the centre's absolute error, as it is and with each covariate unknown in turn."""
    if not model.encoding.columns:
        return torch.zeros(1)
    batches = [batch, *(batch.without(span) for _, span in model.encoding.spans())]
    centres = (model.quantiles(one, tails=False)[0] for one in batches)
    return torch.stack([(centre - batch.target).abs().nansum() for centre in centres]).cpu()


def _windows(model: Model, panel: Panel) -> tuple[Model, Windows, int]:
    """Give the model that is tested, the windows that it is tested on, and the data's season."""
    asked, model = model.config, _model_without_leakage(model, panel)
    model, windows = align(model.with_config(asked), panel, _first_origins(model, panel))
    if not len(windows):
        raise TooShortError(
            "All of this data was used in fitting, so a backtest on it would flatter the model. "
            "Give newer data, or fit with data.test_fraction above 0."
        )
    if idle := [panel.names[i] for i in np.flatnonzero(windows.counts == 0)]:
        warn(f"Not backtested, for lack of values after the end of fitting: {listing(idle)}.")
    season = season_of(panel, asked.data, windows.first)
    density = max(windows.windows / _MOST_WINDOWS, windows.rows * windows.horizon / _MOST_VALUES)
    return (
        model,
        windows.strided(asked.evaluation.stride or coprime_stride(density, season)),
        season,
    )


def run_backtest(
    model: Model,
    panel: Panel,
    ranks: Ranks,
    levels: Sequence[float] | None = None,
    *,
    track: bool = False,
    joint: bool = False,
    update_every: int | None = None,
    update: Callable[[Model, Panel], Model] | None = None,
) -> tuple[pd.DataFrame, Sums]:
    """Give every forecast, and the sums of the scores. `update` renews the model on the way."""
    if update_every is not None and update_every < 1:
        raise DistdiffError(f"Updates must be at least one step apart, not {update_every}.")
    panel = as_trained(model, panel)
    model, windows, season = _windows(model, panel)
    baselines, current = _baselines(panel, windows, season), model
    tracker = Tracker(len(panel), windows.horizon) if track else None
    sharing = Ranks.alone(model.device) if tracker else ranks  # it needs every earlier origin

    def summarise(scored: Scored) -> tuple[pd.DataFrame, dict[str, Tensor], Tensor]:
        terms = {name: part.cpu().double() for name, part in scored.terms.items()}
        table = _table_of(scored, panel, windows.panel.scaler, levels)
        return table, terms, _errors_without(current, scored.batch)

    sums, frames = Sums(panel, model.encoding), []
    rows, origins = windows.by_time()
    stages = (origins - origins[0]) // (update_every or 2**62)
    for stage in stages.unique():
        if stage and update:
            ends = panel.steps_until(np.full(len(panel), int(origins[stages == stage][0]) - 1))
            begun = np.flatnonzero(ends)
            current = update(current, panel.select(begun).between(0 * begun, ends[begun]))
        tracked = replace(current, tracker=tracker)
        scorer = Scorer(tracked, windows, sharing, baselines, levels or INTERVAL_LEVELS)
        for table, terms, errors in scorer.each(summarise, rows[stages == stage]):
            sums.add(torch.tensor(table.index[:: windows.horizon].to_numpy()), terms, errors)
            frames.append(table)
    if not sums.by_lead[MODEL][:, 0].any():
        raise TooShortError("The backtest's windows hold only missing values. Lower the stride.")
    warn_if_few(windows)
    sums.totals = joint_scores(model, windows, ranks, _JOINT_WINDOWS) if joint else []
    return panel.with_keys(pd.concat(frames).sort_index(kind="stable", ignore_index=True)), sums
