"""Continue a fitted model on rows that it has not learnt from."""

import copy
import math
from dataclasses import replace

import numpy as np
import torch

from distdiff.config import resolved
from distdiff.data.batch import UNSEEN, Batches
from distdiff.data.dataset import Dataset, first_origins
from distdiff.data.outliers import broken_series
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError, DivergedError
from distdiff.evaluation.validation import HeldOutRows, fit_intervals
from distdiff.methods.base import Method
from distdiff.methods.building import build_method
from distdiff.methods.simple import Ridge
from distdiff.methods.weights import Tensors, load_weights, weights_of
from distdiff.model.alignment import align, as_trained, check_frequency, identities, long_enough
from distdiff.model.member import Member
from distdiff.model.model import Model
from distdiff.runtime.keyed import derive
from distdiff.training.batches import Newest, for_method
from distdiff.training.loop import Loop, stage_lengths
from distdiff.training.plan import batch_rows
from distdiff.training.run import Run
from distdiff.training.weighting import Judge, share_of_trained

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


def _with_series(model: Model, panel: Panel, device: torch.device) -> Model:
    """A copy that also knows the panel's new series."""
    new, ensemble = np.flatnonzero(identities(model, panel) == UNSEEN), model.ensemble
    names = model.names + tuple(panel.names[i] for i in new)
    for network in ensemble.networks:
        config, weights = network.under(model.config).config, weights_of(network.method)
        method = build_method(config, len(names), model.calendar.season, model.encoding.widths)
        load_weights(method, _for_more_series(weights, method, len(model.names), len(new)))
        ensemble = ensemble.replacing(network, replace(network, method=method.to(device)))
    own = Scaler.fit(panel, panel.lengths, guard=model.config.data.guard)
    mean = np.append(model.scaler.mean, own.mean[new])
    std = np.append(model.scaler.std, own.std[new])
    until = np.append(model.fitted_until, panel.ticks_at(0 * new, new) - 1)
    return replace(
        model, ensemble=ensemble, names=names, scaler=Scaler(mean, std), fitted_until=until
    )


def _recalibrated(model: Model, newer: HeldOutRows) -> Model:
    """Move the intervals and the prior's weight towards what newer outcomes call for.

    The older outcomes count as much as a validation period of the older data.
    """
    dataset, data, ensemble = newer.dataset, model.config.data, model.ensemble
    known = max(1.0, data.validation_fraction * float(dataset.borders[:, 0].mean()) / data.horizon)
    share = float((spans := dataset.validation_spans.mean()) / (spans + known))
    if pretrained := ensemble.pretrained:
        trained, old = ensemble.without(pretrained)
        new = 1 - share_of_trained(pretrained, trained, Judge(newer))
        ensemble = trained.joined(pretrained, old + share * (new - old))
    corrections = model.corrections.lerp(fit_intervals(ensemble, newer, known), share)
    return replace(model, ensemble=ensemble, corrections=corrections)


def _train(network: Member, batches: Batches, steps: int, run: Run, number: int) -> None:
    """Train a member in place through all its stages, at a lower learning rate."""
    method, config = network.method, network.method.config
    rate = {"training.learning_rate": config.training.learning_rate * method.recipe.update_rate}
    length = batch_rows(method), stage_lengths(method.stages, steps, steps)
    loop = Loop(method, resolved(config, rate), batches, *length, run.ranks)
    loop.progress.t_delta = network.t_delta
    try:
        run.train(
            loop, "Learning the newest rows", f"update {number} {config.model.network} {steps}"
        )
    except DivergedError:
        raise DivergedError(
            "The update diverged, so the model is as it was. Check the new rows."
        ) from None


def update(model: Model, panel: Panel, run: Run, trained_until: np.ndarray | None = None) -> Model:
    """Calibrate a model on the panel's newer rows, and then let it learn from them.

    `trained_until` is each known series' last tick in training, if later rows only validated it.
    """
    if not model.names:
        raise DistdiffError("A prior has no earlier data to continue from. Fit a model first.")
    check_frequency(model, panel)
    panel = long_enough(model, as_trained(model, panel), quiet=True)
    home, config, ranks = model.device, model.config, run.ranks
    model = _with_series(model, panel, ranks.device)
    ends, numbers, horizon = panel.lengths, identities(model, panel), config.data.horizon
    until = model.fitted_until.copy()
    if trained_until is not None:
        until[: len(trained_until)] = trained_until
    learnt = panel.steps_until(until[numbers - 1])
    if (learnt == ends).all():
        raise DistdiffError("This data holds no rows that are newer than the model's.")

    _, newer = align(model, panel, panel.steps_until(model.fitted_until[numbers - 1]), known=ends)
    tensors, context = newer.panel, newer.context
    dataset = Dataset.cut(config, panel, np.stack([newer.first, ends, ends], 1), tensors, context)
    if len(dataset.validation):
        model = _recalibrated(model, HeldOutRows.for_ensemble(model.ensemble, dataset, ranks))
    ensemble = model.ensemble
    # The last origins have only a part of their horizon, but they hold the newest values.
    last = np.maximum(ends - math.ceil(horizon / 2), 1)
    share = min(_STEPS_PER_SHARE * (1 - learnt.sum() / ends.sum()), _MOST_SHARE)
    seed = derive(config.training.seed, int(panel.ticks_at(ends).max()))
    broken = broken_series(panel, learnt, ends, config.data)  # their errors would drown all others
    for number, member in enumerate(ensemble.members):
        if isinstance(member, Member):
            if not (steps := max(round(share * member.steps), min(_LEAST_STEPS, member.steps))):
                continue
            own = member.method.config
            first = np.minimum(first_origins(own, ends), last)
            seen_so = copy.copy(tensors)
            seen_so.seasons = tensors.seasons if own.data.seasons is None else own.data.seasons
            windows = Windows(seen_so, first, last, ends, min(context, own.context), horizon)
            windows = windows.without(broken)
            batches = Newest(for_method(windows, member.method), learnt - horizon // 2, seed)
            _train(member, batches, steps, run, number)
        elif isinstance(member, Ridge):
            length = member.weight.shape[1]
            whole = Windows.within(tensors, first_origins(config, ends), ends, length, horizon)
            ensemble = ensemble.replacing(member, Ridge.fit(whole, ranks))
    until[numbers - 1] = np.maximum(until[numbers - 1], panel.ticks_at(ends - 1))
    return replace(model, ensemble=ensemble, fitted_until=until, fingerprint="").to(home)
