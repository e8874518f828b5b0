"""Bring any panel into a trained model's terms."""

from dataclasses import replace

import numpy as np
import torch

from distdiff.config import Config
from distdiff.data.batch import UNSEEN
from distdiff.data.device import DevicePanel
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.sizes import with_sizes
from distdiff.errors import DistdiffError, by_door, listing, option, warn
from distdiff.forecasting.trained import TrainedModel
from distdiff.model.building import build_network

_RENAMED = 3  # training deviations; within this a lone series is the known one, renamed
_FOREIGN = 100  # training deviations; past this a series only shares a name with the known one


def suited(
    model: TrainedModel, config: Config, panel: Panel, ends: np.ndarray
) -> tuple[TrainedModel, Config]:
    """A prior takes its sizes from the data before `ends`. A fitted model needs its frequency."""
    if model.is_prior:
        if config.reading.explains:
            raise DistdiffError("Covariates are learnt from the data, so they need a fitted model.")
        config = with_sizes(config, panel, ends)
        network = build_network(config, 0, 1).to(model.device)
        network.load_state_dict(model.network.state_dict())
        return replace(model, config=config, network=network, frequency=panel.frequency), config
    if not model.calendar.steps_like(panel.calendar):
        raise DistdiffError(
            f"The model was trained on steps of {model.frequency}, but this data has steps of "
            f"{panel.frequency}. If that is a misreading, read it with "
            f"{option('reading.frequency', model.frequency)}."
        )
    return model, config


def least_history(model: TrainedModel) -> int:
    return 3 if model.config.model.network == "prior" else max(2, model.config.context // 8)


def long_enough(model: TrainedModel, panel: Panel, *, quiet: bool = False) -> Panel:
    needed = least_history(model)
    short = panel.lengths < needed
    if not short.any():
        return panel
    names = listing(f"{panel.names[i]} ({panel.lengths[i]} steps)" for i in np.flatnonzero(short))
    problem = f"Too short to forecast: {names}. This model needs {needed} steps of history."
    if short.all():
        raise DistdiffError(problem)
    if not quiet:
        warn(problem)
    return panel.select(np.flatnonzero(~short))


def identities(model: TrainedModel, panel: Panel) -> np.ndarray:
    if model.config.data.guard and len(model.names) == len(panel) == 1:
        return np.ones(1, dtype=np.int64)  # `aligned` checks that its level is the known one's
    numbers = {name: number for number, name in enumerate(model.names, 1)}
    return np.array([numbers.get(name, UNSEEN) for name in panel.names])


def aligned(
    model: TrainedModel, config: Config, panel: Panel, ends: np.ndarray
) -> tuple[DevicePanel, Scaler]:
    """Known series keep their training scale; others take theirs from before `ends`."""
    own, numbers = Scaler.fit(panel, ends), identities(model, panel)
    mean, std = (np.append(np.nan, part)[numbers] for part in (model.scaler.mean, model.scaler.std))
    renamed = len(panel) == 1 and panel.names[0] not in model.names
    known = np.abs(own.mean - mean) < (_RENAMED if renamed else _FOREIGN) * std
    scaler = Scaler(np.where(known, mean, own.mean), np.where(known, std, own.std))
    return DevicePanel.of(
        panel, scaler, np.where(known, numbers, UNSEEN), model.encoding, config.data, model.device
    ), scaler


def check_future(panel: Panel, tensors: DevicePanel, horizon: int) -> None:
    """Known covariates must reach to the last step. A gap on the way is only reported."""
    if tensors.covariates is None:
        return
    table, starts = tensors.covariates
    rows = (starts.cpu() + torch.tensor(panel.lengths))[:, None] + torch.arange(horizon)
    for column, span in tensors.encoding.spans():
        missing = table[rows.to(table.device), span.start].isnan().cpu().numpy()
        if column.role != "known" or not missing.any():
            continue
        series, lead = np.argwhere(missing & missing[:, -1:] if missing[:, -1].any() else missing)[
            :1
        ].T
        problem = (
            f"The covariate {column.name!r} is not given for {panel.names[series[0]]!r} at "
            f"{panel.times(series, panel.lengths[series] + lead)[0]}."
        )
        if missing[:, -1].any():
            raise DistdiffError(
                f"{problem} Add rows with an empty target for all {horizon} steps, or give them in "
                f"a table of their own with {by_door('--future', 'future=...')}."
            )
        warn(f"{problem} Its average stands in for every such gap.")
