"""Continue a fitted model on rows that it has not learnt from."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from distdiff.calibration.fitting import recalibrate
from distdiff.calibration.simple import LinearMap
from distdiff.config import Config, changed
from distdiff.data.batch import UNSEEN
from distdiff.data.dataset import Dataset
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.sizes import first_origins
from distdiff.data.windows import Windows
from distdiff.diffusion.sampling import Sampling
from distdiff.errors import DistdiffError, DivergedError, TooShortError, warn
from distdiff.evaluation.backtest import Rolling
from distdiff.evaluation.scoring import OnProgress
from distdiff.forecasting.alignment import aligned, identities, least_history, long_enough, suited
from distdiff.forecasting.stored import load_prior
from distdiff.forecasting.trained import TrainedModel
from distdiff.model.building import build_network
from distdiff.runtime.keyed import derive
from distdiff.runtime.ranks import Ranks
from distdiff.training.mixing import load_between
from distdiff.training.order import Batches, Newest
from distdiff.training.recipe import with_network
from distdiff.training.step import Stepper
from distdiff.training.trainer import Trainer

_LEAST_STEPS, _MOST_SHARE = 20, 0.5  # of the steps that the fit took
_USUAL_STEPS = 1600  # for a model of format 1, which did not record its own
_RATE = 0.3  # of the fit's peak learning rate, for a network that was trained from scratch


def _with_series(model: TrainedModel, panel: Panel, device: torch.device) -> TrainedModel:
    """A copy that also knows the panel's new series. They start as an unseen one is forecast."""
    new = np.flatnonzero(identities(model, panel) == UNSEEN)
    names = model.names + tuple(panel.names[i] for i in new)
    network = build_network(
        model.config, len(names), model.calendar.season, model.encoding.widths
    ).to(device)
    weights = network.state_dict()
    for name, old in model.network.state_dict().items():
        spare = len(weights[name]) - len(old)
        weights[name] = torch.cat([old, old[[UNSEEN] * spare]])
    network.load_state_dict(weights)
    own = Scaler.fit(panel, panel.lengths)
    scaler = Scaler(
        np.append(model.scaler.mean, own.mean[new]), np.append(model.scaler.std, own.std[new])
    )
    until = np.append(model.fitted_until, panel.ticks_at(0 * new, new) - 1)
    return replace(model, network=network, names=names, scaler=scaler, fitted_until=until)


def _train(
    model: TrainedModel,
    config: Config,
    batches: Batches,
    steps: int,
    ranks: Ranks,
    progress: OnProgress | None,
) -> None:
    """Moves the weights in place, by the share that validation chose for the fit's own training."""
    from_prior = config.model.prior != "none"
    rate = config.training.learning_rate * (1 if from_prior else _RATE)
    network, before = model.network, copy.deepcopy(model.network.state_dict())
    stepper = Stepper(
        network, changed(config, {"training.learning_rate": rate}), batches, steps, ranks
    )
    loss = torch.zeros((), device=ranks.device)
    for step in range(steps):
        loss += stepper(step, model.t_delta)[1].sum()
        if progress:
            progress(step + 1, steps)
    if not math.isfinite(ranks.sum(loss)):
        raise DivergedError("The update diverged, so the model is as it was. Check the new rows.")
    load_between(network, before, copy.deepcopy(network.state_dict()), model.tuned_share)


def updated(
    model: TrainedModel,
    config: Config,
    panel: Panel,
    ranks: Ranks,
    progress: OnProgress | None = None,
    *,
    trained_until: np.ndarray | None = None,
) -> TrainedModel:
    """The model after the panel's newer rows. It is calibrated on them before it learns from them.

    `trained_until` is each known series' last tick in training, if later rows only validated it.
    """
    if not model.names:
        raise DistdiffError("A prior has no earlier data to continue from. Fit a model first.")
    suited(model, config, panel, panel.lengths)
    panel = long_enough(model, panel, quiet=True)
    model = _with_series(model, panel, ranks.device)
    ends, numbers, horizon = panel.lengths, identities(model, panel), config.data.horizon
    seen = panel.steps_until(model.fitted_until[numbers - 1])
    tensors, scaler = aligned(model, config, panel, ends)
    known = np.minimum(np.maximum(seen, least_history(model)), ends)
    dataset = Dataset.cut(config, panel, np.stack([known, ends, ends], 1), scaler, tensors)
    calibration = model.calibration
    if len(dataset.validation):
        calibration = recalibrate(calibration, Sampling.of(model.network, config), dataset, ranks)

    until = model.fitted_until.copy()
    if trained_until is not None:
        until[: len(trained_until)] = trained_until
    learnt = panel.steps_until(until[numbers - 1])
    if (learnt == ends).all():
        raise DistdiffError("This data holds no rows that are newer than the model's.")
    # The last origins have only a part of their horizon, but they hold the newest values.
    first, last = first_origins(config, ends), np.maximum(ends - math.ceil(horizon / 2), 1)
    windows = Windows(tensors, np.minimum(first, last), last, ends, dataset.train.context, horizon)
    share = min(1.5 * (1 - learnt.sum() / ends.sum()), _MOST_SHARE)
    steps = max(
        round(share * (model.steps or _USUAL_STEPS)), min(_LEAST_STEPS, model.steps or _USUAL_STEPS)
    )
    if model.tuned_share:
        seed = derive(config.training.seed, int(panel.ticks_at(ends).max()))
        _train(model, config, Newest(windows, learnt - horizon // 2, seed), steps, ranks, progress)
    if calibration.centre.linear:
        whole = Windows.within(tensors, first, ends, windows.context, horizon)
        calibration = replace(
            calibration, centre=replace(calibration.centre, linear=LinearMap.of(whole, ranks))
        )
    until[numbers - 1] = np.maximum(until[numbers - 1], panel.ticks_at(ends - 1))
    return replace(model, calibration=calibration, fitted_until=until, fingerprint="")


def delivered(trainer: Trainer, panel: Panel, progress: OnProgress | None = None) -> TrainedModel:
    """The finished run's model, after it has learnt from the validation and test splits too."""
    model, dataset = trainer.finish(), trainer.dataset
    if not model.config.training.refit or model.is_prior:
        return model
    until = dataset.panel.ticks_at(dataset.borders[:, 0] - 1)
    final = updated(model, model.config, panel, trainer.ranks, progress, trained_until=until)
    return replace(final, held_out=model if len(dataset.test) else None)


def fit_model(
    config: Config, panel: Panel, progress: Callable[[str, int, int], None]
) -> TrainedModel:
    """A whole run in memory."""
    ranks = Ranks(config.runtime)
    try:
        trainer = Trainer(config, panel, ranks)
    except TooShortError:
        name = with_network(config, panel).model.prior
        if name == "none" or config.reading.explains or config.data.horizon >= panel.lengths.max():
            raise
        warn("The series are too short to train on at this horizon, so the prior is used as it is.")
        prior = load_prior(name, ranks.device).for_horizon(config.data.horizon)
        own = config.model_dump(include={"reading", "runtime", "evaluation", "data"})
        return replace(prior, config=changed(prior.config, own))
    plan, training = trainer.plan, config.training
    length_given = training.max_steps or training.steps_per_epoch or training.epochs
    if plan.passes < 1 and not (trainer.prior or length_given):
        warn(f"Training takes {plan.describe(config.preset)}.")
    label = f"Training, at most {plan.spelt_passes}"
    while not trainer.finished:
        trainer.run_epoch(lambda: progress(label, trainer.progress.step, plan.total_steps))
    return delivered(trainer, panel, partial(progress, "Learning the newest rows"))


def rolling_updates(config: Config, every: int | None, **options: bool) -> Rolling:
    """A backtest's options, with an update every so many steps."""
    if every is not None and every < 1:
        raise DistdiffError(f"Updates must be at least one step apart, not {every}.")

    def update(model: TrainedModel, panel: Panel) -> TrainedModel:
        return updated(model, config, panel, Ranks(config.runtime))

    return Rolling(update_every=every, update=update, **options)
