"""Continue a fitted model on rows that it has not learnt from."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from distdiff.config import Config, resolved
from distdiff.data.batch import UNSEEN, Batches
from distdiff.data.dataset import Dataset, first_origins
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError, DivergedError
from distdiff.evaluation.backtest import Rolling
from distdiff.evaluation.scoring import Progress, silently
from distdiff.forecasting.alignment import align_to_model, check_frequency, identities, long_enough
from distdiff.forecasting.ensemble import Network
from distdiff.forecasting.trained import TrainedModel
from distdiff.models.registry import build_network
from distdiff.models.simple import Ridge
from distdiff.runtime.journal import Journal, State, Tensors
from distdiff.runtime.keyed import derive
from distdiff.runtime.ranks import Ranks
from distdiff.training.calibrating import Forecasts, recalibrate
from distdiff.training.order import Newest
from distdiff.training.step import Stepper
from distdiff.training.weighting import reweigh

_LEAST_STEPS, _MOST_SHARE = 20, 0.5  # of the steps that the fit took
_STEPS_PER_SHARE = 1.5  # new rows get half as many steps again as old ones had


def _with_series(model: TrainedModel, panel: Panel, device: torch.device) -> TrainedModel:
    """A copy that also knows the panel's new series. They start as an unseen one is forecast."""
    new, ensemble = np.flatnonzero(identities(model, panel) == UNSEEN), model.ensemble
    names = model.names + tuple(panel.names[i] for i in new)
    for network in ensemble.networks:
        config = network.inference(model.config).config
        denoiser = build_network(config, len(names), model.calendar.season, model.encoding.widths)
        weights = network.denoiser.state_dict()
        for name, fresh in denoiser.state_dict().items():
            if fresh.shape != (old := weights[name]).shape:
                weights[name] = torch.cat([old, old[[UNSEEN] * len(new)]])
        denoiser.load_state_dict(weights)
        ensemble = ensemble.replacing(network, replace(network, denoiser=denoiser.to(device)))
    own = Scaler.fit(panel, panel.lengths)
    scaler = Scaler(
        np.append(model.scaler.mean, own.mean[new]), np.append(model.scaler.std, own.std[new])
    )
    until = np.append(model.fitted_until, panel.ticks_at(0 * new, new) - 1)
    return replace(model, ensemble=ensemble, names=names, scaler=scaler, fitted_until=until)


def _train(
    network: Network, batches: Batches, share: float, journal: Journal, progress: Progress
) -> Tensors:
    """Its weights after that share of the steps behind it."""
    denoiser, config, ranks = network.denoiser, network.denoiser.config, journal.ranks
    steps = max(round(share * network.steps), min(_LEAST_STEPS, network.steps))
    rate = {"training.learning_rate": config.training.learning_rate * denoiser.update_rate}
    stepper, done = Stepper(denoiser, resolved(config, rate), batches, steps, ranks), 0
    if journal.unfinished:
        groups, record = journal.unfinished()
        stepper.restore(groups, record)
        done = record["done"]

    def state() -> State:
        groups, record = stepper.state()
        return groups, record | {"done": done}

    journal.unfinished = state
    while done < steps:
        some = range(done, min(done + stepper.pause_steps, steps))
        loss = torch.stack([stepper(step, network.t_delta)[1].sum() for step in some]).sum()
        if not math.isfinite(stepper.check(loss)):
            raise DivergedError(
                "The update diverged, so the model is as it was. Check the new rows."
            )
        progress("Learning the newest rows", done := some.stop, steps)
        if journal.pause:
            journal.pause()
    journal.unfinished = None
    stepper.share_buffers()
    return denoiser.state_dict()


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
    panel = long_enough(model, panel, quiet=True)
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
        ensemble = reweigh(ensemble, newer)
        calibration = recalibrate(calibration, ensemble, newer)

    # The last origins have only a part of their horizon, but they hold the newest values.
    last = np.maximum(ends - math.ceil(horizon / 2), 1)
    share = min(_STEPS_PER_SHARE * (1 - learnt.sum() / ends.sum()), _MOST_SHARE)
    seed = derive(config.training.seed, int(panel.ticks_at(ends).max()))
    for member in ensemble.members:
        if isinstance(member, Network) and member.steps:
            own = member.denoiser.config
            first = np.minimum(first_origins(own, ends), last)
            length = member.denoiser.training_context(min(context, own.context))
            seasons = tensors.seasons if own.data.seasons is None else own.data.seasons
            seen_so = replace(tensors, seasons=seasons, periods=None)
            windows = Windows(seen_so, first, last, ends, length, horizon)
            batches = Newest(windows, learnt - horizon // 2, seed)
            train = partial(_train, member, batches, share, journal, progress)
            member.denoiser.load_state_dict(journal.piece("weights", train))
        elif isinstance(member, Ridge):
            length = member.weight.shape[1]
            whole = Windows.within(tensors, first_origins(config, ends), ends, length, horizon)
            ensemble = ensemble.replacing(member, Ridge.fit(whole, journal))
    until[numbers - 1] = np.maximum(until[numbers - 1], panel.ticks_at(ends - 1))
    return replace(
        model, ensemble=ensemble, calibration=calibration, fitted_until=until, fingerprint=""
    ).to(home)


def rolling_updates(config: Config, every: int | None, **options: bool) -> Rolling:
    """A backtest's options, with an update every so many steps."""
    if every is not None and every < 1:
        raise DistdiffError(f"Updates must be at least one step apart, not {every}.")

    def renew(model: TrainedModel, panel: Panel) -> TrainedModel:
        return update(model, config, panel, Journal(Ranks.alone(model.device)))

    return Rolling(update_every=every, update=renew, **options)
