"""A fit: train, calibrate on the validation split, and then learn the newest rows."""

from dataclasses import replace
from functools import partial

from distdiff.config import Config
from distdiff.data.panel import Panel
from distdiff.errors import TooShortError, warn
from distdiff.evaluation.scoring import Progress, silently
from distdiff.forecasting.trained import TrainedModel
from distdiff.runtime.journal import Journal
from distdiff.runtime.ranks import Ranks
from distdiff.training.recipe import starting_model, with_network
from distdiff.training.trainer import Trainer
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
    prior = ranks.from_main(lambda: starting_model(with_network(config, panel)))
    if not prior or config.reading.has_covariates or config.data.horizon >= panel.lengths.max():
        raise error
    warn("The series are too short to train on at this horizon, so the prior is used as it is.")
    return prior.to(ranks.device).for_settings(config)


def refit(
    trainer: Trainer, panel: Panel, journal: Journal, progress: Progress = silently
) -> TrainedModel:
    """The finished run's model, after it has learnt from the validation and test splits too."""
    model, dataset = trainer.finish(journal), trainer.dataset
    if not (model.config.training.refit and model.fitted):
        return model
    until = dataset.panel.ticks_at(dataset.borders[:, 0] - 1)
    final = update(model, model.config, panel, journal, progress, trained_until=until)
    return replace(final, held_out=model if len(dataset.test) else None)
