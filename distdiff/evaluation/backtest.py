"""Roll the forecast origin through data that the model was not fitted on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from distdiff.config import Config
from distdiff.data.batch import UNSEEN
from distdiff.data.panel import Panel
from distdiff.data.sizes import context_within
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError, listing, warn
from distdiff.evaluation.baselines import simple_baselines
from distdiff.evaluation.metrics import INTERVAL_LEVELS, SCORES
from distdiff.evaluation.scoring import MODEL, coprime_stride, scored_batches
from distdiff.forecasting.alignment import aligned, identities, least_history, suited
from distdiff.forecasting.samplers import warn_if_uncalibrated
from distdiff.forecasting.tables import columns_of, keys_of, stacked
from distdiff.forecasting.trained import TrainedModel

_MOST_WINDOWS, _MOST_VALUES = 200, 5_000_000
_UNSEEN_SHARE = 0.2


@dataclass(frozen=True, repr=False)
class Backtest:
    """Scores are in each series' standard deviations; `forecasts` is in the data's own units."""

    scores: pd.DataFrame
    """A row per model."""
    by_series: pd.DataFrame
    by_lead: pd.DataFrame
    forecasts: pd.DataFrame
    """`unique_id, ds, cutoff, y, mean` and quantiles; `cutoff` is the last time in the context."""
    verdict: str

    def __repr__(self) -> str:
        return (
            f"{self.scores.to_string(index=False, na_rep='', float_format='%.4f')}\n{self.verdict}"
        )


def _first_origins(model: TrainedModel, panel: Panel) -> np.ndarray:
    """Just after fitting ended. An unseen series that ends before then gives its last fifth."""
    numbers, ends = identities(model, panel), panel.lengths
    first = ends
    if model.names:
        first = panel.steps_until(np.append(model.fitted_until.max(), model.fitted_until)[numbers])
    last_part = np.ceil(_UNSEEN_SHARE * ends).astype(np.int64)
    first = np.where((numbers == UNSEEN) & (first == ends), ends - last_part, first)
    return np.minimum(np.maximum(first, least_history(model)), ends)


def _honest(model: TrainedModel, panel: Panel) -> TrainedModel:
    """The delivered model where a horizon of the data is new to it; else the held-out one."""
    if model.held_out is None:
        return model
    new = (panel.lengths - _first_origins(model, panel))[identities(model, panel) != UNSEEN]
    return model if len(new) and np.median(new) >= model.config.data.horizon else model.held_out


def _table(sums: dict[str, Tensor], **labels: pd.Index) -> pd.DataFrame:
    """From each model's [n, 1 + scores] sums."""
    frames = [
        pd.DataFrame({"model": name, **labels}, index=range(len(part))).assign(
            **dict(zip(SCORES, (part[:, 1:] / part[:, :1]).T.numpy(), strict=False))
        )[(part[:, 0] > 0).numpy()]
        for name, part in sums.items()
    ]
    return pd.concat(frames, ignore_index=True)


def _verdict(scores: pd.DataFrame, by_series: pd.DataFrame) -> str:
    mse = scores.set_index("model")["mse"]
    rival = mse.drop(MODEL).idxmin()
    figures = f"MSE {mse[MODEL]:.4g} for distdiff, {mse[rival]:.4g} for {rival}"
    if mse[rival] <= mse[MODEL]:
        return f"The {rival} baseline wins, so prefer it for point forecasts ({figures})."
    each = by_series.pivot(index="unique_id", columns="model", values="mse")
    lost = each.index[each.drop(columns=MODEL).min(axis=1) < each[MODEL]]
    exceptions = f" A baseline wins on {listing(lost)}." if len(lost) else ""
    return f"distdiff beats every baseline overall ({figures}).{exceptions}"


def run_backtest(model: TrainedModel, config: Config, panel: Panel) -> Backtest:
    model = _honest(model, panel)
    first, end = _first_origins(model, panel), panel.lengths
    model, config = suited(model, config, panel, first)
    warn_if_uncalibrated(config.evaluation.sampler)
    context, horizon, season = (
        context_within(config, panel),
        config.data.horizon,
        model.calendar.season,
    )
    tensors, scaler = aligned(model, config, panel, first)
    windows = Windows.within(tensors, first, end, context, horizon)
    if not len(windows):
        raise DistdiffError(
            "All of this data was used in fitting, so a backtest on it would flatter the model. "
            "Give newer data, or fit with data.test_fraction above 0."
        )
    if idle := [panel.names[i] for i in np.flatnonzero(windows.counts == 0)]:
        warn(f"Not backtested, for lack of values after the end of fitting: {listing(idle)}.")
    density = max(windows.windows / _MOST_WINDOWS, len(windows) * horizon / _MOST_VALUES)
    windows = windows.strided(config.evaluation.stride or coprime_stride(density, season))

    # One regression serves all series, so it may see none of them past the earliest origin.
    starts = panel.ticks_at(0 * end)
    past_end = np.clip((starts + first)[windows.counts > 0].min() - starts, 0, first)
    past = Windows(
        tensors, np.minimum(context, past_end // 2), past_end - horizon, past_end, context, horizon
    )
    baselines = simple_baselines(past, season)

    by_series: dict[str, Tensor] = {}
    by_lead: dict[str, Tensor] = {}
    frames, rows = [], torch.arange(len(windows))
    predictor = model.predictor(config)
    for batch, forecast, terms in scored_batches(
        predictor, baselines, windows, rows, config.evaluation
    ):
        series, origins = batch.series.cpu(), batch.origin.cpu().numpy()
        for name, part in ((name, part.cpu().double()) for name, part in terms.items()):
            by_series.setdefault(name, part.new_zeros(len(panel), part.shape[-1]))
            by_series[name].index_add_(0, series, part.sum(1))
            by_lead[name] = by_lead.get(name, 0) + part.sum(0)
        index, positions = series.numpy(), origins[:, None] + np.arange(horizon)
        inside = positions < end[index, None]
        truth = np.where(
            inside, panel.values[panel.offsets[index, None] + positions * inside], np.nan
        )
        columns = keys_of(panel, index, origins, horizon)
        columns |= {"cutoff": panel.times(index, origins - 1).repeat(horizon), "y": truth.ravel()}
        columns |= columns_of(scaler.restore(stacked(forecast).numpy(), index), INTERVAL_LEVELS)
        if forecast.median is not None:
            columns["0.5"] = scaler.restore(forecast.median.cpu().numpy(), index).ravel()
        frames.append(pd.DataFrame(columns))

    scores = _table({name: part.sum(0, keepdim=True) for name, part in by_lead.items()})
    if scores.empty:
        raise DistdiffError("The backtest's windows hold only missing values. Lower the stride.")
    each = _table(by_series, unique_id=panel.labels(np.arange(len(panel))))
    leads = _table(by_lead, lead=pd.RangeIndex(1, horizon + 1))
    return Backtest(
        scores,
        each,
        leads,
        panel.with_keys(pd.concat(frames, ignore_index=True)),
        _verdict(scores, each),
    )
