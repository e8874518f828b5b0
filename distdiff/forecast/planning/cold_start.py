"""Series with little or no history, forecast from the related series that have more.

Each of those is forecast under the new one's plan, and moved towards its first values as far as
they can be told from noise. The new series' distribution is the mixture of these forecasts.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from distdiff.data.panel import Panel, ranges
from distdiff.data.windows import Windows
from distdiff.errors import listing, option, warn
from distdiff.forecast.effects.grouping import related_groups
from distdiff.model.calibration.intervals import at_levels
from distdiff.model.marginals import even_levels
from distdiff.model.model import Model, QuantileOverride
from distdiff.networks.quantiles import LEVELS, sample_quantiles

_GROWN = 8, 48  # a series has its own forecast after two cycles, but within these steps
_MODELS, _POINTS = 16, 50  # related series in a mixture, and quantiles of each


def _grown(panel: Panel) -> int:
    return int(np.clip(2 * panel.calendar.season, *_GROWN))


def _models_of(panel: Panel, related: bool | tuple[str, ...]) -> dict[int, np.ndarray]:
    """Find, for each young series, the grown ones of its group that end when it does."""
    groups = related_groups(panel, related)
    young = panel.observed(panel.lengths) < _grown(panel) if groups else np.zeros(0)
    ends, found = panel.ends, {}
    for group in groups:
        for index in group[young[group]].tolist():
            if len(others := group[~young[group] & (ends[group] == ends[index])]):
                found[index] = others
    return found


def _with_planned(panel: Panel) -> Panel:
    """Add the planned series, each as a single gap, at the latest time of any series."""
    if (planned := panel.planned) is None:
        return panel
    count = len(planned.ids)
    latest = np.argmax(panel.ends).repeat(count)
    starts = panel.calendar.shift(panel.starts.take(latest), panel.lengths[latest] - 1)
    own = panel.covariates
    return replace(
        panel,
        names=(*panel.names, *map(str, planned.ids)),
        values=np.append(panel.values, np.full(count, np.nan)),
        lengths=np.append(panel.lengths, np.ones(count, int)),
        starts=panel.starts.append(starts),
        ids=panel.ids and (*panel.ids, *planned.ids),
        keys=None
        if panel.keys is None
        else pd.concat([panel.keys, planned.keys], ignore_index=True),
        covariates=own and replace(own, groups=np.append(own.groups, planned.groups)),
        planned=None,
    )


def with_new_items(panel: Panel, related: bool | tuple[str, ...], least: int) -> Panel:
    """Add the planned series that have related ones. Gaps fill young ones to `least` steps."""
    whole = _with_planned(panel)
    launched = np.isin(np.arange(len(whole)), list(_models_of(whole, related)))
    kept = launched | (np.arange(len(whole)) < len(panel))
    if lost := [whole.names[i] for i in np.flatnonzero(~kept)]:
        remedy = (
            "related series" if related else f"use of others without {option('reading.related')}"
        )
        warn(f"No forecast is made of {listing(lost)}, for lack of history and of any {remedy}.")
    gaps = (least - whole.lengths).clip(min=0) * launched
    if gaps.any():
        lengths = whole.lengths + gaps
        values = np.full(lengths.sum(), np.nan)
        values[ranges(np.cumsum(lengths) - whole.lengths, whole.lengths)] = whole.values
        starts = whole.calendar.shift(whole.starts, -gaps)
        whole = replace(whole, values=values, lengths=lengths, starts=starts)
    return whole.select(np.flatnonzero(kept))


def _moved(forecasts: np.ndarray, recent: np.ndarray, own: np.ndarray) -> np.ndarray:
    """An ensemble Kalman step on the level of [series, horizon, points] forecasts, from the
    [series, steps] latest values of those series and the [steps] of the new one."""
    if not (seen := ~np.isnan(own)).any():
        return forecasts
    means = np.nanmean(recent, 1)
    recent = np.where(np.isnan(recent), means[:, None], recent)
    theirs, ours, noise = recent[:, seen].mean(1), own[seen].mean(), recent.var(1) / seen.sum()
    if scales := recent.min() >= 0 <= ours and means.min() > 0:
        least = means.min() / seen.sum() / 50  # keeps a start without any sale finite
        theirs, ours, noise = np.log(theirs + least), np.log(ours + least), noise / means**2
    # However alike the others are, a level that is far from all of theirs is believed.
    variety = np.mean((ours - theirs) ** 2)
    step = ((ours - theirs) * variety / (variety + noise.mean() + 1e-30))[:, None, None]
    if not scales:
        return np.asarray(forecasts + step)
    centre, power = forecasts.mean(2, keepdims=True), 1 if (recent % 1).any() else 0.5
    # The noise of a count grows with the root of its level.
    return np.asarray(centre * np.exp(step) + (forecasts - centre) * np.exp(power * step)).clip(0)


def new_items(model: Model, panel: Panel, windows: Windows, steps: int) -> QuantileOverride | None:
    """The quantiles of the young series' first `steps` leads."""
    keys, found, ends = [], [], torch.tensor(panel.lengths, device=windows.device)
    scaler = windows.panel.scaler
    ahead = [role not in ("static", "observed") for role in windows.panel.encoding.roles]
    for index, others in _models_of(panel, model.config.reading.related).items():
        both = np.append(others, index)
        recent = panel.at(both, panel.lengths[both, None] + np.arange(-_grown(panel), 0))
        order = np.argsort(np.nan_to_num(recent[:-1]).sum(1))
        order = order[~np.isnan(recent[order]).all(1)]
        if not len(order):
            continue
        chosen = order[np.unique((np.array(even_levels(_MODELS)) * len(order)).astype(int))]
        series = torch.tensor([index, *others[chosen]], device=windows.device)
        batch = windows.at(series, ends[series], steps)
        if (plans := batch.history.covariates) is not None:
            plans[1:, -steps:, ahead] = plans[0, -steps:, ahead]
        quantiles = model.quantiles(batch.map(lambda part: part[1:]), tails=False)[1]
        points = at_levels(quantiles, even_levels(_POINTS)).cpu().numpy()
        points = _moved(scaler.restore(points, others[chosen]), recent[chosen], recent[-1])
        mixture: Tensor = torch.tensor((points - scaler.mean[index]) / scaler.std[index])
        keys.append(batch.key[0])
        found.append(sample_quantiles(mixture.transpose(0, 1).flatten(1).sort().values, LEVELS))
    return (
        QuantileOverride(torch.stack(keys), torch.stack(found).float().to(model.device))
        if keys
        else None
    )
