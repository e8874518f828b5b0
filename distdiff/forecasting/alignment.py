"""Bring any panel into a network's terms: for training, or for a model that is trained."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from distdiff.config import Config, resolved
from distdiff.config.catalogue import SHIPPED_PRIOR
from distdiff.data.batch import UNSEEN
from distdiff.data.dataset import Dataset
from distdiff.data.device import DevicePanel
from distdiff.data.encoding import Encoding
from distdiff.data.joint import in_order_of, on_shared_times
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.seasons import seasons_of
from distdiff.data.splits import split
from distdiff.errors import DistdiffError, TooShortError, cli_or_python, listing, option, warn
from distdiff.forecasting.trained import TrainedModel
from distdiff.methods.recipe import Extent
from distdiff.registry.parts import recipe_of

_UNDATED_CONTEXT = 2200
_COARSEST = 96  # steps between the rows of a plan, where that is more than the horizon
_RENAMED = 3  # training deviations; within this a lone series is the known one, renamed
_FOREIGN = 100  # training deviations; past this a series only shares a name with the known one


def with_sizes(config: Config, panel: Panel, ends: np.ndarray) -> Config:
    """Fill in what the user has not, from the data before each series' end position."""
    recipe = recipe_of(config)
    seasons = seasons_of(panel, config.data, ends, recipe.longest_season)
    return resolved(config, recipe.sizes(Extent(panel.lengths, ends, seasons)))


def build_dataset(panel: Panel, config: Config, device: torch.device) -> Dataset:
    panel, borders = split(panel, config.data)
    config, train_end = with_sizes(config, panel, borders[:, 0]), borders[:, 0]
    if train_end.max() <= config.data.horizon:
        raise DistdiffError(
            f"The training split has {train_end.max():,} steps, too few for horizon "
            f"{config.data.horizon}."
        )
    scaler = Scaler.fit(panel, train_end, guard=config.data.guard)
    encoding = Encoding.fit(panel, config, train_end)
    numbers = np.arange(len(panel)) + 1
    tensors = DevicePanel.of(panel, train_end, scaler, numbers, encoding, config.data, device)
    context = recipe_of(config).context_within(int(panel.lengths.max()))
    return Dataset.cut(config, panel, borders, scaler, tensors, context)


def check_frequency(model: TrainedModel, panel: Panel) -> None:
    if not model.calendar.steps_like(panel.calendar):
        raise DistdiffError(
            f"The model was trained on steps of {model.frequency}, but this data has steps of "
            f"{panel.frequency}. If that is a misreading, read it with "
            f"{option('reading.frequency', model.frequency)}."
        )


def adapt_to_data(
    model: TrainedModel, config: Config, panel: Panel, ends: np.ndarray
) -> TrainedModel:
    """The model under `config`. If not fitted, it takes its sizes from the data before `ends`."""
    if model.fitted:
        check_frequency(model, panel)
        return replace(model, config=config)
    check_untrained(config)
    sized, data = with_sizes(config, panel, ends), config.data
    if sized.data.own_cycles and data.seasons is None and panel.calendar.unit == "count":
        # Each series gets a season of its own, and with it the context that it needs.
        context = data.context or min(data.longest_context, _UNDATED_CONTEXT)
        sized = resolved(sized, {"data.seasons": None, "data.context": context})
    encoding = Encoding.fit(panel, config, ends)
    return replace(model.with_config(sized), frequency=panel.frequency, encoding=encoding)


def check_untrained(config: Config) -> None:
    """Refuse covariates that a prior could only learn by training."""
    if config.reading.static and not config.reading.related:
        warn(f"With no training, static covariates need {option('reading.related')} to count.")
    if (config.reading.has_covariates or config.reading.related) and not recipe_of(
        config
    ).estimates_effects:
        raise DistdiffError(
            f"This prior needs a fit to use covariates. {SHIPPED_PRIOR} uses them with no training."
        )


def as_trained(model: TrainedModel, panel: Panel) -> Panel:
    """For a model that reads whole windows: its series, in its order, and on the same times."""
    if not (model.config.data.whole_windows and model.names):
        return panel
    check_frequency(model, panel)
    if stale := [panel.names[i] for i in np.flatnonzero(panel.ends < panel.ends.max())]:
        warn(
            f"This model forecasts all series from the latest time of any. The values that "
            f"{listing(stale)} lack before then count as missing."
        )
    return on_shared_times(in_order_of(model.names, panel))


def long_enough(model: TrainedModel, panel: Panel, *, quiet: bool = False) -> Panel:
    needed = model.least_history
    short = panel.lengths < needed
    if not short.any():
        return panel
    names = listing(f"{panel.names[i]} ({panel.lengths[i]} steps)" for i in np.flatnonzero(short))
    problem = f"Too short to forecast: {names}. This model needs {needed} steps of history."
    if short.all():
        raise TooShortError(problem)
    if not quiet:
        warn(problem)
    return panel.select(np.flatnonzero(~short))


def identities(model: TrainedModel, panel: Panel) -> np.ndarray:
    if model.config.data.guard and len(model.names) == len(panel) == 1:
        return np.ones(1, dtype=np.int64)  # `align_to_model` checks its level
    numbers = {name: number for number, name in enumerate(model.names, 1)}
    return np.array([numbers.get(name, UNSEEN) for name in panel.names])


def align_to_model(
    model: TrainedModel, panel: Panel, ends: np.ndarray, horizon: int | None = None
) -> tuple[DevicePanel, Scaler]:
    """Known series keep their training scale; others take theirs from before `ends`."""
    own, numbers = Scaler.fit(panel, ends, guard=model.config.data.guard), identities(model, panel)
    mean, std = (np.append(np.nan, part)[numbers] for part in (model.scaler.mean, model.scaler.std))
    renamed = len(panel) == 1 and panel.names[0] not in model.names
    known = np.abs(own.mean - mean) < (_RENAMED if renamed else _FOREIGN) * std
    scaler = Scaler(np.where(known, mean, own.mean), np.where(known, std, own.std))
    data = model.config.data.model_copy(update={"horizon": horizon} if horizon else {})
    numbers = np.where(known, numbers, UNSEEN)
    return DevicePanel.of(panel, ends, scaler, numbers, model.encoding, data, model.device), scaler


def check_future(panel: Panel, tensors: DevicePanel, horizons: np.ndarray) -> None:
    """Known covariates must reach to each series' last step. A gap in them is only reported."""
    if tensors.covariates is None or panel.covariates is None:
        return
    (table, starts), given = tensors.covariates, panel.covariates
    # A plan that is coarser than the data may have no row of its own within a short horizon.
    leads = np.arange(max(horizons.max(), min(panel.calendar.season, _COARSEST)))
    needed, ticks = leads < horizons[:, None], panel.ends[:, None] + leads
    steps = pd.MultiIndex.from_arrays([given.groups.repeat(len(leads)), ticks.ravel()])
    places = given.facts.index.get_indexer(steps).reshape(ticks.shape)
    rows = starts[:, None] + starts.new_tensor(panel.lengths[:, None] + leads * needed)
    for column, span in tensors.encoding.spans():
        if column.role != "known":
            continue
        own = (places >= 0) & given.facts[column.name].notna().to_numpy()[places]
        unfilled = table[rows, span.start].isnan().cpu().numpy() & (places < 0)
        lacking = needed & (unfilled | ~own.any(1, keepdims=True))
        if not (gaps := lacking if lacking.any() else needed & ~own).any():
            continue
        series, lead = np.argwhere(gaps)[:1].T
        problem = (
            f"The covariate {column.name!r} is not given for {panel.names[series[0]]!r} at "
            f"{panel.times(series, panel.lengths[series] + lead)[0]}."
        )
        if lacking.any():
            raise DistdiffError(
                f"{problem} Add rows with an empty target for all {horizons[series[0]]} steps, or "
                f"give them in a table of their own with {cli_or_python('--future', 'future=...')}."
            )
        empty = "An empty cell counts as no category."
        warn(f"{problem} {empty if column.levels else 'Gaps are filled from the values around.'}")
    _warn_of_far_plans(panel, tensors, horizons)


def _warn_of_far_plans(panel: Panel, tensors: DevicePanel, horizons: np.ndarray) -> None:
    """Where a number goes further past the range of its history than that range is wide."""
    assert tensors.covariates is not None
    table, starts = (part.cpu().numpy() for part in tensors.covariates)
    edges = np.stack([starts, starts + panel.lengths, starts + panel.lengths + horizons], 1).ravel()
    for column, span in tensors.encoding.spans():
        if column.role != "known" or column.levels:
            continue
        values = np.append(np.sinh(table[:, span.start] / 2), np.nan)
        low, high = (f.reduceat(values, edges).reshape(-1, 3).T for f in (np.fmin, np.fmax))
        width, beyond = high[0] - low[0], np.fmax(high[1] - high[0], low[0] - low[1])
        if far := [panel.names[i] for i in np.flatnonzero((beyond > width) & (width > 0))]:
            warn(
                f"The plan puts {column.name!r} far outside the history of {listing(far, 3)}. Its "
                "effect stops growing a little beyond the range that it had there."
            )
