"""What recent outcomes add to a forecast: tracked intervals, and the dependence between series."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from distdiff.calibration.factors import Factors
from distdiff.calibration.intervals import scores_of
from distdiff.calibration.tracking import Tracker
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.windows import Windows, coprime_stride
from distdiff.forecasting.alignment import align_to_model, identities
from distdiff.forecasting.samplers import Predictor
from distdiff.forecasting.trained import TrainedModel
from distdiff.runtime.journal import Journal
from distdiff.runtime.ranks import Ranks

_MOST_WINDOWS, _RECENT_SHARE = 200, 0.3
_FACTOR_VALUES, _LEAST_ROW_VALUES = 2_000_000, 48  # a short row costs as much as this many leads


def _windows(model: TrainedModel, panel: Panel, first: np.ndarray) -> Windows:
    """The windows from `first` on. The last ones have only a part of their horizon in the data."""
    ends, horizon = panel.lengths, model.config.data.horizon
    first = np.minimum(np.maximum(first, model.least_history), ends)
    tensors, _ = align_to_model(model, panel, ends)
    return Windows(tensors, first, ends - 1, ends, model.context_for(panel), horizon)


def _last_part(panel: Panel) -> np.ndarray:
    return panel.lengths - np.ceil(_RECENT_SHARE * panel.lengths).astype(np.int64)


def steps_seen(model: TrainedModel, panel: Panel) -> np.ndarray:
    """How many steps of each series lie before the end of fitting."""
    until = np.append(model.fitted_until.max(), model.fitted_until)
    return panel.steps_until(until[identities(model, panel)])


def tracking(model: TrainedModel, panel: Panel) -> Tracker:
    """A tracker that has followed the model's forecasts since it was fitted."""
    windows = _windows(model, panel, steps_seen(model, panel) if model.names else _last_part(panel))
    stride = coprime_stride(windows.windows / _MOST_WINDOWS, model.calendar.season)
    windows, tracker = windows.strided(stride), Tracker(windows.horizon)
    predictor = replace(model.predictor(), tracker=tracker).under(sampler="calibrated", samples=1)
    for batch in predictor.chunks(windows, windows.by_time()[0]):
        predictor.quantiles(batch)
    return tracker


def fit_factors(
    predictor: Predictor, windows: Windows, journal: Journal, most: int = 0
) -> Factors | None:
    """From the normal scores of all series' outcomes, at the same origins, `most` if given."""
    series, horizon = len(windows.counts), windows.horizon
    if not predictor.config.model.joint or series < 2 or not len(windows):
        return None
    count = _FACTOR_VALUES // series // max(horizon, _LEAST_ROW_VALUES)
    rows = windows.at_shared_origins(min(max(1, count), most or _MOST_WINDOWS, _MOST_WINDOWS))
    predictor = predictor.under(sampler="calibrated", samples=1)

    def outcomes(some: Tensor) -> Iterator[Tensor]:
        for batch in predictor.chunks(windows, some):
            yield scores_of(predictor.quantiles(batch)[1], batch.target)

    scores, shape = torch.full((len(rows), series, horizon), torch.nan), (windows.width, horizon)
    present = (rows >= 0).expand(-1, series)
    scores[present] = journal.over_rows("outcomes", outcomes, rows[rows >= 0], shape)
    return Factors.fit(scores, min(len(rows), 1 + (windows.windows - 1) / horizon))


def with_dependence(model: TrainedModel, panel: Panel, ends: np.ndarray) -> TrainedModel:
    """A model that knows no series learns how they move together from the steps before `ends`."""
    if model.names or not model.config.model.joint:
        return model
    past = panel.between(0 * ends, ends)
    windows = _windows(model, past, _last_part(past))
    factors = fit_factors(model.predictor(), windows, Journal(Ranks.alone(model.device)))
    return replace(
        model,
        calibration=replace(model.calibration, factors=factors),
        names=panel.names,
        scaler=Scaler.fit(panel, ends),
        fitted_until=panel.ticks_at(ends - 1),
    )
