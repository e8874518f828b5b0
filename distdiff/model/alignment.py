"""Bring any panel into a network's terms: for training, or for a model that is trained."""

from dataclasses import replace

import numpy as np
import torch

from distdiff.config import Config, resolved
from distdiff.config.catalogue import SHIPPED_PRIOR
from distdiff.data.batch import UNSEEN
from distdiff.data.dataset import Dataset
from distdiff.data.device import DevicePanel
from distdiff.data.encoding import Encoding
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.seasons import seasons_of
from distdiff.data.splits import in_order_of, on_shared_times, split
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError, TooShortError, listing, option, warn
from distdiff.methods.recipe import Extent
from distdiff.methods.registry import recipe_of
from distdiff.model.model import Model

_UNDATED_CONTEXT = 2200
_RENAMED = 3  # training deviations; within this a lone series is the known one, renamed
_FOREIGN = 100  # training deviations; past this a series only shares a name with the known one


def with_sizes(config: Config, panel: Panel, ends: np.ndarray) -> Config:
    """Fill in what the user has not, from the data before each series' end position."""
    recipe = recipe_of(config)
    seasons = seasons_of(panel, config.data, ends, recipe.longest_season)
    return resolved(config, recipe.sizes(Extent(panel.lengths, ends, seasons)))


def build_dataset(
    panel: Panel, config: Config, device: torch.device, encoding: Encoding | None = None
) -> Dataset:
    """Split and scale a panel. A stored model brings the encoding that it was trained with."""
    panel, borders = split(panel, config.data)
    config, train_end = with_sizes(config, panel, borders[:, 0]), borders[:, 0]
    if train_end.max() <= config.data.horizon:
        raise DistdiffError(
            f"The training split has {train_end.max():,} steps, too few for horizon "
            f"{config.data.horizon}."
        )
    scaler = Scaler.fit(panel, train_end, guard=config.data.guard)
    encoding = encoding or Encoding.fit(panel, config, train_end)
    numbers = np.arange(len(panel)) + 1
    tensors = DevicePanel(panel, train_end, scaler, numbers, encoding, config.data, device)
    context = recipe_of(config).context_within(int(panel.lengths.max()))
    return Dataset.cut(config, panel, borders, tensors, context)


def check_frequency(model: Model, panel: Panel) -> None:
    if not model.calendar.steps_like(panel.calendar):
        raise DistdiffError(
            f"The model was trained on steps of {model.frequency}, but this data has steps of "
            f"{panel.frequency}. If that is a misreading, read it with "
            f"{option('reading.frequency', model.frequency)}."
        )


def sized_for(model: Model, panel: Panel, ends: np.ndarray) -> Model:
    """Let a prior take its sizes from the data before `ends`. A fitted model has its own."""
    if model.fitted:
        check_frequency(model, panel)
        return model
    check_untrained(config := model.config)
    sized, data = with_sizes(config, panel, ends), config.data
    if sized.data.own_cycles and data.seasons is None and panel.calendar.unit == "count":
        # Each series gets a season of its own, and with it the context that it needs.
        context = data.context or min(data.longest_context, _UNDATED_CONTEXT)
        sized = resolved(sized, {"data.seasons": None, "data.context": context})
    encoding = Encoding.fit(panel, config, ends)
    return replace(model.resized(sized), frequency=panel.frequency, encoding=encoding)


def check_untrained(config: Config) -> None:
    """Refuse covariates that a prior could only learn by training."""
    if config.reading.static and not config.reading.related:
        warn(f"With no training, static covariates need {option('reading.related')} to count.")
    wanted = config.reading.has_covariates or config.reading.related
    if wanted and not recipe_of(config).estimates_effects:
        raise DistdiffError(
            f"This prior needs a fit to use covariates. {SHIPPED_PRIOR} uses them with no training."
        )


def as_trained(model: Model, panel: Panel) -> Panel:
    """Give a model that reads whole windows its own series, in its order and on the same times."""
    if not (model.config.data.whole_windows and model.names):
        return panel
    check_frequency(model, panel)
    if stale := [panel.names[i] for i in np.flatnonzero(panel.ends < panel.ends.max())]:
        warn(
            f"This model forecasts all series from the latest time of any. The values that "
            f"{listing(stale)} lack before then count as missing."
        )
    return on_shared_times(in_order_of(model.names, panel))


def long_enough(model: Model, panel: Panel, *, quiet: bool = False) -> Panel:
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


def identities(model: Model, panel: Panel) -> np.ndarray:
    if model.config.data.guard and len(model.names) == len(panel) == 1:
        return np.ones(1, dtype=np.int64)  # `align` checks its level
    numbers = {name: number for number, name in enumerate(model.names, 1)}
    return np.array([numbers.get(name, UNSEEN) for name in panel.names])


def steps_seen(model: Model, panel: Panel) -> np.ndarray:
    """Count the steps of each series that lie before the end of fitting."""
    until = np.append(model.fitted_until.max(), model.fitted_until)
    return panel.steps_until(until[identities(model, panel)])


def last_share(panel: Panel, share: float) -> np.ndarray:
    """Find the position at which the last part of each series begins."""
    return panel.lengths - np.ceil(share * panel.lengths).astype(np.int64)


def align(
    model: Model,
    panel: Panel,
    first: np.ndarray,
    last: np.ndarray | None = None,
    *,
    horizon: int | None = None,
    known: np.ndarray | None = None,
) -> tuple[Model, Windows]:
    """Make a model's windows on any panel, with origins from `first` on.

    They end at `last`, or else with the last whole horizon. Known series keep their training scale.
    All else that the model needs is estimated from the steps before `known`, or else `first`.
    """
    first = np.minimum(np.maximum(first, model.least_history), ends := panel.lengths)
    model = sized_for(model, panel, known := first if known is None else known)
    if not horizon and model.config.data.horizon > (reach := model.ensemble.reach):
        raise DistdiffError(
            f"A prior is scored up to horizon {reach}. Fit a model for a longer one."
        )
    horizon = horizon or model.config.data.horizon

    data = model.config.data.model_copy(update={"horizon": horizon})
    own, numbers = Scaler.fit(panel, known, guard=data.guard), identities(model, panel)
    mean, std = (np.append(np.nan, part)[numbers] for part in (model.scaler.mean, model.scaler.std))
    renamed = len(panel) == 1 and panel.names[0] not in model.names
    same = np.abs(own.mean - mean) < (_RENAMED if renamed else _FOREIGN) * std
    scaler = Scaler(np.where(same, mean, own.mean), np.where(same, std, own.std))
    numbers = np.where(same, numbers, UNSEEN)
    tensors = DevicePanel(panel, known, scaler, numbers, model.encoding, data, model.device)
    windows = Windows.within(tensors, first, ends, model.context_for(panel), horizon)
    return model, windows if last is None else replace(windows, last=last)
