"""A fit: train, calibrate on the validation split, and then learn the newest rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from distdiff.config import Config
from distdiff.data.panel import Panel
from distdiff.errors import TooShortError, warn
from distdiff.evaluation.scoring import OnProgress
from distdiff.forecasting.trained import TrainedModel
from distdiff.runtime.ranks import Ranks
from distdiff.training.recipe import starting_model, with_network
from distdiff.training.trainer import Trainer
from distdiff.training.update import update


def fit(config: Config, panel: Panel, progress: Callable[[str, int, int], None]) -> TrainedModel:
    """In memory. `run.train_run` does the same with checkpoints and logs."""
    ranks = Ranks(config.runtime)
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
        trainer.run_epoch(lambda: progress(label, trainer.progress.step, plan.total_steps))
    return refit(trainer, panel, partial(progress, "Learning the newest rows"))


def without_training(config: Config, panel: Panel, ranks: Ranks, error: Exception) -> TrainedModel:
    """The prior that a fit would have started from, or else the error of the short series."""
    prior = ranks.from_main(lambda: starting_model(with_network(config, panel)))
    if not prior or config.reading.has_covariates or config.data.horizon >= panel.lengths.max():
        raise error
    warn("The series are too short to train on at this horizon, so the prior is used as it is.")
    prior.ensemble.first.denoiser.to(ranks.device)
    return prior.for_settings(config)


def refit(trainer: Trainer, panel: Panel, progress: OnProgress | None = None) -> TrainedModel:
    """The finished run's model, after it has learnt from the validation and test splits too."""
    model, dataset = trainer.finish(), trainer.dataset
    if not (model.config.training.refit and model.fitted):
        return model
    until = dataset.panel.ticks_at(dataset.borders[:, 0] - 1)
    final = update(model, model.config, panel, trainer.ranks, progress, trained_until=until)
    return replace(final, held_out=model if len(dataset.test) else None)
