"""A fit: train, calibrate on the validation split, and then learn the newest rows."""

from dataclasses import replace
from functools import partial

import torch

from distdiff.config import Config, changed
from distdiff.data.dataset import Dataset
from distdiff.data.panel import Panel
from distdiff.errors import TooShortError, warn
from distdiff.evaluation.scoring import Progress, silently
from distdiff.forecasting.ensemble import Network, own_settings
from distdiff.forecasting.trained import TrainedModel
from distdiff.models.choice import companion_of
from distdiff.runtime.journal import Journal, Tensors
from distdiff.runtime.ranks import Ranks
from distdiff.training.recipe import starting_model, with_network
from distdiff.training.trainer import Companion, Trainer
from distdiff.training.update import update


def fit(config: Config, panel: Panel, ranks: Ranks, progress: Progress = silently) -> TrainedModel:
    """In memory. `run.train_run` does the same with checkpoints and logs."""
    try:
        trainer = Trainer(config, panel, ranks)
    except TooShortError as error:
        return without_training(config, panel, ranks, error)
    plan, training = trainer.plan, config.training
    length_given = training.max_steps or training.steps_per_epoch or training.epochs
    if plan.passes < 1 and not (trainer.untouched or length_given):
        warn(f"Training takes {plan.describe(config.preset)}.")
    label = f"Training, at most {plan.spelt_passes}"
    while not trainer.finished:
        trainer.run_epoch(show=partial(progress, label))
    return refit(trainer, panel, Journal(ranks), progress)


def without_training(config: Config, panel: Panel, ranks: Ranks, error: Exception) -> TrainedModel:
    """The prior that a fit would have started from, or else the error of the short series."""
    chosen = ranks.from_main(lambda: with_network(config, panel))
    prior = ranks.from_main(lambda: starting_model(companion_of(chosen) or chosen))
    if not prior or config.data.horizon >= panel.lengths.max():
        raise error
    if config.reading.has_covariates and not prior.ensemble.first.denoiser.in_context:
        raise error
    warn("The series are too short to train on at this horizon, so the prior is used as it is.")
    # Only training could compare series by their static covariates.
    return prior.to(ranks.device).for_settings(changed(config, {"reading.static": ()}))


def _companion(trainer: Trainer, journal: Journal, progress: Progress) -> Companion | None:
    """It is tuned on the same split."""
    if not (config := companion_of(trainer.config)):
        return None
    other = Trainer(config, trainer.dataset.panel, trainer.ranks)

    def tune() -> Tensors:
        if journal.unfinished:
            other.restore(*journal.unfinished())
        journal.unfinished = other.state
        while not other.finished:
            other.run_epoch(journal.pause or silently, partial(progress, "Tuning the prior"))
        best, journal.unfinished = other.best_network(), None
        return other.best_weights | {"counts": torch.tensor([best.t_delta, best.steps])}

    weights, untouched = dict(journal.piece("companion", tune)), other.untouched
    t_delta, steps = weights.pop("counts").tolist()
    other.network.load_state_dict(weights)
    assert untouched is not None
    settings = own_settings(other.config, trainer.config)
    tuned = Network(other.network, t_delta, steps, settings)
    return Companion(tuned, replace(untouched, settings=settings))


def refit(
    trainer: Trainer, panel: Panel, journal: Journal, progress: Progress = silently
) -> TrainedModel:
    """The finished run's model, with its companion and the newest rows."""
    model = trainer.finish(journal, _companion(trainer, journal, progress))
    return with_newest_rows(model, trainer.dataset, panel, journal, progress)


def with_newest_rows(
    model: TrainedModel, dataset: Dataset, panel: Panel, journal: Journal, progress: Progress
) -> TrainedModel:
    """After it has learnt from the validation and test splits too, if its config asks for that."""
    if not (model.config.training.refit and model.fitted):
        return model
    until = dataset.panel.ticks_at(dataset.borders[:, 0] - 1)
    final = update(model, model.config, panel, journal, progress, trained_until=until)
    return replace(final, held_out=model if len(dataset.test) else None)
