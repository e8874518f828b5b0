"""Each reading's probability under the forecast that was made one step before it."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from distdiff.data.panel import Panel, ranges
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError, TooShortError, cli_or_python, counted
from distdiff.forecast.reading import read_time
from distdiff.model.alignment import align, as_trained
from distdiff.model.calibration.intervals import median_of, score_range
from distdiff.model.model import Model
from distdiff.runtime.ranks import Ranks

_LEAD_IN = 0.2  # of each series, unless `since` says otherwise
_HIDDEN = 0.005  # hiding likelier readings would make the noise look smaller than it is
_ROWS, _MOST_AHEAD = 1024, 32  # of one round


def _first_readings(panel: Panel, since: Any) -> np.ndarray:
    if since is None:
        return np.ceil(_LEAD_IN * panel.lengths).astype(np.int64)
    return panel.steps_before(read_time(panel, since, cli_or_python("--since", "`since`")))


def _judge(model: Model, windows: Windows, pairs: Tensor, ranks: Ranks) -> np.ndarray:
    """[2, rows] the median, and the chance of a reading so far out on either side, from the
    [2, rows] series and origins."""

    def judge(some: Tensor) -> Tensor:
        series, origins = some.flatten(0, 1).T.contiguous()
        batch = windows.at(series, origins, windows.horizon)
        quantiles = model.support(batch).onto_floor(model.quantiles(batch)[1][:, 0])
        least, most = score_range(quantiles, batch.target[:, 0])
        tail = torch.special.log_ndtr(most.minimum(-least).double()).exp()
        return torch.stack([median_of(quantiles), (2 * tail).clamp(max=1)]).cpu()

    size = model.largest.chunk_size(windows, model.largest.draws)
    by_window = pairs.T.unflatten(0, (-1, windows.width))
    return torch.cat(list(ranks.map_chunks(judge, by_window, size)), 1).numpy()


def _scan(
    model: Model, windows: Windows, rare: float, accept_after: int, ranks: Ranks
) -> np.ndarray:
    """[2, values] what `_judge` says of each, and NaN for those that it does not judge.

    A round forecasts several steps of each series at once, as if none were flagged, and keeps the
    results up to the first that is.
    """
    values, offsets = windows.panel.values, windows.panel.offsets.cpu().numpy()
    readings, found = values.clone(), np.full((2, len(values)), np.nan)
    places, flagged_from = windows.first.copy(), np.full(len(offsets), -1)
    while len(series := np.flatnonzero(places < windows.end)):
        steps = np.arange(np.clip(_ROWS // len(series), 1, _MOST_AHEAD))[:, None]
        origins = np.minimum(places[series] + steps, windows.end[series] - 1)
        pairs = np.stack(np.broadcast_arrays(series, origins)).reshape(2, -1)
        judged = _judge(model, windows, torch.tensor(pairs, device=windows.device), ranks)
        judged = judged.reshape(2, *origins.shape)
        stops = judged[1] < rare
        stops[-1] = True
        last = stops.argmax(0)
        last = np.full_like(last, last.min()) if windows.width > 1 else last
        kept = steps <= last
        found[:, (offsets[series] + origins)[kept]] = judged[:, kept]

        place = origins[last, np.arange(len(series))]
        flagged = found[1, offsets[series] + place] < rare
        ended = (kept & (judged[1] >= rare)).any(0)
        begun = np.where(ended, -1, flagged_from[series])
        begun = np.where(flagged & (begun < 0), place, begun)
        values[(offsets[series] + place)[flagged]] = torch.nan
        lasting = (begun >= 0) & (place + 1 - begun >= accept_after)
        accepted = ranges((offsets[series] + begun)[lasting], (place + 1 - begun)[lasting])
        values[accepted] = readings[accepted]
        places[series], flagged_from[series] = place + 1, np.where(lasting, -1, begun)
    return found


def find_anomalies(
    model: Model, panel: Panel, ranks: Ranks, level: float, since: Any, accept_after: int | None
) -> pd.DataFrame:
    if not 0 < level < 1:
        raise DistdiffError(f"The level must lie between 0 and 1, such as 0.999; got {level}.")
    if accept_after is not None and accept_after < 1:
        raise DistdiffError(f"A change is accepted after at least 1 step, not {accept_after}.")
    panel = as_trained(model, panel)
    ends, horizon = panel.lengths, model.config.data.horizon
    if ((first := _first_readings(panel, since).clip(min=model.least_history)) >= ends).all():
        last = panel.times(np.zeros(1, int), ends[:1] - 1)[0]
        raise TooShortError(
            f"There is no reading to judge: the data ends at {last}, and a forecast needs "
            f"{counted(model.least_history, 'step')} before it."
        )
    model, windows = align(model, panel, first, ends - 1, horizon=horizon if model.fitted else 1)
    found = _scan(model, windows, min(1 - level, _HIDDEN), accept_after or horizon, ranks)
    first, scaler = windows.first, windows.panel.scaler
    series, positions = np.repeat(np.arange(len(panel)), ends - first), ranges(first, ends - first)
    at = panel.offsets[series] + positions
    table = pd.DataFrame(
        {
            "unique_id": panel.labels(series),
            "ds": panel.times(series, positions),
            "y": panel.values[at],
            "expected": scaler.restore(found[0, at].astype(np.float32), series),
            "probability": found[1, at],
            "anomaly": found[1, at] < 1 - level,
        }
    )
    return panel.with_keys(table.dropna(subset="y", ignore_index=True))
