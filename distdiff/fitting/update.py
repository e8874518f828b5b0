"""Continue a fitted model on rows that it has not learnt from."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from distdiff.config import Config, resolved
from distdiff.data.batch import UNSEEN, Batches
from distdiff.data.breaks import broken_series
from distdiff.data.dataset import Dataset, first_origins
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError, DivergedError
from distdiff.evaluation.backtest import Rolling
from distdiff.evaluation.forecasts import Forecasts
from distdiff.evaluation.scoring import Progress, silently
from distdiff.fitting.calibrating import recalibrate, share_of_new
from distdiff.fitting.weighting import Judge, share_of_trained
from distdiff.forecasting.alignment import (
    align_to_model,
    as_trained,
    check_frequency,
    identities,
    long_enough,
)
from distdiff.forecasting.ensemble import Ensemble, Network
from distdiff.forecasting.trained import TrainedModel
from distdiff.methods.base import Method
from distdiff.methods.simple import Ridge
from distdiff.methods.weights import load_weights, weights_of
from distdiff.registry.building import build_method
from distdiff.runtime.journal import Journal, Tensors
from distdiff.runtime.keyed import derive
from distdiff.runtime.ranks import Ranks
from distdiff.training.batches import Newest, for_method
from distdiff.training.loop import Loop, stage_lengths
from distdiff.training.plan import batch_rows

_LEAST_STEPS, _MOST_SHARE = 20, 0.5  # of the steps that the fit took
_STEPS_PER_SHARE = 1.5  # new rows get half as many steps again as old ones had


def _for_more_series(weights: Tensors, method: Method, known: int, new: int) -> Tensors:
    """A table with a row per identity grows. A new series starts from the row for unknown ones."""
    grown = dict(weights)
    for name, fresh in weights_of(method).items():
        if (old := weights[name]).shape == (known + 1, *fresh.shape[1:]) != fresh.shape:
            grown[name] = torch.cat([old, old[[UNSEEN] * new]])
        if grown[name].shape != fresh.shape:
            raise DistdiffError(
                f"The size of {name!r} in the network {method.config.model.network!r} depends on "
                "the number of series, so an update cannot add any. Leave the new series out, or "
                "fit a new model."
            )
    return grown


def _with_series(model: TrainedModel, panel: Panel, device: torch.device) -> TrainedModel:
    """A copy that also knows the panel's new series."""
    new, ensemble = np.flatnonzero(identities(model, panel) == UNSEEN), model.ensemble
    names = model.names + tuple(panel.names[i] for i in new)
    for network in ensemble.networks:
        config, weights = network.inference(model.config).config, weights_of(network.method)
        method = build_method(config, len(names), model.calendar.season, model.encoding.widths)
        load_weights(method, _for_more_series(weights, method, len(model.names), len(new)))
        ensemble = ensemble.replacing(network, replace(network, method=method.to(device)))
    own = Scaler.fit(panel, panel.lengths, guard=model.config.data.guard)
    scaler = Scaler(
        np.append(model.scaler.mean, own.mean[new]), np.append(model.scaler.std, own.std[new])
    )
    until = np.append(model.fitted_until, panel.ticks_at(0 * new, new) - 1)
    return replace(model, ensemble=ensemble, names=names, scaler=scaler, fitted_until=until)


def _reweigh(ensemble: Ensemble, newer: Forecasts) -> Ensemble:
    """Move the weight of a pretrained member towards what newer outcomes call for."""
    if not (pretrained := ensemble.pretrained):
        return ensemble
    trained, old = ensemble.without(pretrained)
    new = 1 - share_of_trained(pretrained, trained, Judge(newer))
    return trained.joined(pretrained, old + share_of_new(newer.dataset)[1] * (new - old))


def _train(
    network: Network, batches: Batches, steps: int, journal: Journal, progress: Progress
) -> None:
    """In place, through all its stages, at a lower learning rate and with its t_δ."""
    method, config = network.method, network.method.config
    rate = {"training.learning_rate": config.training.learning_rate * method.recipe.update_rate}
    length = batch_rows(method), stage_lengths(method.stages, steps, steps)
    loop = Loop(method, resolved(config, rate), batches, *length, journal.ranks)
    loop.progress.t_delta = network.t_delta
    try:
        loop.run(journal, partial(progress, "Learning the newest rows"))
    except DivergedError:
        raise DivergedError(
            "The update diverged, so the model is as it was. Check the new rows."
        ) from None


def update(
    model: TrainedModel,
    config: Config,
    panel: Panel,
    journal: Journal,
    progress: Progress = silently,
    *,
    trained_until: np.ndarray | None = None,
) -> TrainedModel:
    """The model after the panel's newer rows. It is calibrated on them before it learns from them.

    `trained_until` is each known series' last tick in training, if later rows only validated it.
    """
    if not model.names:
        raise DistdiffError("A prior has no earlier data to continue from. Fit a model first.")
    check_frequency(model, panel)
    panel = long_enough(model, as_trained(model, panel), quiet=True)
    home, model = (
        model.device,
        _with_series(replace(model, config=config), panel, journal.ranks.device),
    )
    ends, numbers, horizon = panel.lengths, identities(model, panel), config.data.horizon
    until = model.fitted_until.copy()
    if trained_until is not None:
        until[: len(trained_until)] = trained_until
    learnt = panel.steps_until(until[numbers - 1])
    if (learnt == ends).all():
        raise DistdiffError("This data holds no rows that are newer than the model's.")

    (tensors, scaler), context = align_to_model(model, panel, ends), model.context_for(panel)
    seen = panel.steps_until(model.fitted_until[numbers - 1])
    known = np.minimum(np.maximum(seen, model.least_history), ends)
    dataset = Dataset.cut(config, panel, np.stack([known, ends, ends], 1), scaler, tensors, context)
    ensemble, calibration = model.ensemble, model.calibration
    if len(dataset.validation):
        newer = Forecasts.for_ensemble(ensemble, dataset, journal)
        ensemble = _reweigh(ensemble, newer)
        calibration = recalibrate(calibration, ensemble, newer)

    # The last origins have only a part of their horizon, but they hold the newest values.
    last = np.maximum(ends - math.ceil(horizon / 2), 1)
    share = min(_STEPS_PER_SHARE * (1 - learnt.sum() / ends.sum()), _MOST_SHARE)
    seed = derive(config.training.seed, int(panel.ticks_at(ends).max()))
    broken = broken_series(panel, learnt, ends, config.data)  # their errors would drown all others
    for member in ensemble.members:
        if isinstance(member, Network):
            if not (steps := max(round(share * member.steps), min(_LEAST_STEPS, member.steps))):
                continue
            own = member.method.config
            first = np.minimum(first_origins(own, ends), last)
            seasons = tensors.seasons if own.data.seasons is None else own.data.seasons
            seen_so = replace(tensors, seasons=seasons, periods=None)
            windows = Windows(seen_so, first, last, ends, min(context, own.context), horizon)
            windows = windows.without(broken)
            batches = Newest(for_method(windows, member.method), learnt - horizon // 2, seed)
            _train(member, batches, steps, journal, progress)
        elif isinstance(member, Ridge):
            length = member.weight.shape[1]
            whole = Windows.within(tensors, first_origins(config, ends), ends, length, horizon)
            ensemble = ensemble.replacing(member, Ridge.fit(whole, journal))
    until[numbers - 1] = np.maximum(until[numbers - 1], panel.ticks_at(ends - 1))
    return replace(
        model, ensemble=ensemble, calibration=calibration, fitted_until=until, fingerprint=""
    ).to(home)


def rolling_updates(
    config: Config, every: int | None, ranks: Ranks | None = None, **options: bool
) -> Rolling:
    """A backtest's options, with an update every so many steps."""
    if every is not None and every < 1:
        raise DistdiffError(f"Updates must be at least one step apart, not {every}.")

    def renew(model: TrainedModel, panel: Panel) -> TrainedModel:
        return update(model, config, panel, Journal(ranks or Ranks.alone(model.device)))

    return Rolling(update_every=every, update=renew, **options)
