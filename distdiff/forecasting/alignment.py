"""Bring any panel into a trained model's terms."""

import numpy as np

from distdiff.data.batch import UNSEEN
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.windows import DevicePanel
from distdiff.errors import DistdiffError, listing, warn
from distdiff.forecasting.trained import TrainedModel

_FOREIGN = 100  # training deviations; past this a series only shares a name with the known one


def check_frequency(model: TrainedModel, panel: Panel) -> None:
    ours, theirs = model.calendar, panel.calendar
    if (ours.unit, ours.size) != (theirs.unit, theirs.size):
        raise DistdiffError(
            f"The model was trained on steps of {model.frequency}, but this data has steps of "
            f"{panel.frequency}. If that is a misreading, give --frequency {model.frequency}."
        )


def least_history(model: TrainedModel) -> int:
    return max(2, model.config.context // 8)


def long_enough(model: TrainedModel, panel: Panel) -> Panel:
    needed = least_history(model)
    short = panel.lengths < needed
    if not short.any():
        return panel
    names = listing(f"{panel.names[i]} ({panel.lengths[i]} steps)" for i in np.flatnonzero(short))
    problem = f"Too short to forecast: {names}. This model needs {needed} steps of history."
    if short.all():
        raise DistdiffError(problem)
    warn(problem)
    return panel.select(np.flatnonzero(~short))


def identities(model: TrainedModel, panel: Panel) -> np.ndarray:
    numbers = {name: number for number, name in enumerate(model.names, 1)}
    return np.array([numbers.get(name, UNSEEN) for name in panel.names])


def aligned(model: TrainedModel, panel: Panel, ends: np.ndarray) -> tuple[DevicePanel, Scaler]:
    """Known series keep their training scale; others take theirs from before `ends`."""
    own, numbers = Scaler.fit(panel, ends), identities(model, panel)
    mean, std = model.scaler.mean[numbers - 1], model.scaler.std[numbers - 1]
    known = (numbers != UNSEEN) & (np.abs(own.mean - mean) < _FOREIGN * std)
    scaler = Scaler(np.where(known, mean, own.mean), np.where(known, std, own.std))
    return DevicePanel.of(panel, scaler, np.where(known, numbers, UNSEEN), model.device), scaler
