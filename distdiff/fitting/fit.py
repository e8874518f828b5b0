"""A fit: train, calibrate on the validation split, and then learn the newest rows."""

from dataclasses import replace
from functools import partial

from distdiff.config import Config
from distdiff.data.dataset import Dataset
from distdiff.data.panel import Panel
from distdiff.errors import TooShortError, warn
from distdiff.evaluation.scoring import Progress, silently
from distdiff.fitting.assembly import Assembly
from distdiff.fitting.update import update
from distdiff.forecasting.ensemble import Network, own_settings
from distdiff.forecasting.trained import TrainedModel
from distdiff.registry.choice import member_configs
from distdiff.runtime.journal import Journal
from distdiff.runtime.ranks import Ranks
from distdiff.training.preparation import starting_model, with_network
from distdiff.training.trainer import Trainer


def fit(config: Config, panel: Panel, ranks: Ranks, progress: Progress = silently) -> TrainedModel:
    """In memory. `run.train_run` does the same with checkpoints and logs."""
    if config.logging.trackers:
        warn("`fit` keeps no logs, so it ignores logging.trackers. `distdiff train` feeds them.")
    try:
        trainer = Trainer(config, panel, ranks)
    except TooShortError as error:
        return without_training(config, panel, ranks, error)
    plan, training = trainer.plan, config.training
    length_given = training.max_steps or training.steps_per_epoch or training.epochs
    if plan.passes < 1 and not (trainer.pretrained or length_given):
        warn(f"Training takes {plan.describe(config.preset)}.")
    trainer.run(Journal(ranks), partial(progress, f"Training, at most {plan.spelt_passes}"))
    return refit(trainer, panel, Journal(ranks), progress)


def without_training(config: Config, panel: Panel, ranks: Ranks, error: Exception) -> TrainedModel:
    """The prior that a fit would have started from, or else the error of the short series."""
    chosen = ranks.from_main(lambda: with_network(config, panel))
    starts = map(starting_model, (chosen, *member_configs(chosen)))
    prior = ranks.from_main(lambda: next(filter(None, starts), None))
    if not prior or config.data.horizon >= panel.lengths.max():
        raise error
    if config.reading.has_covariates and not prior.ensemble.first.method.recipe.estimates_effects:
        raise error
    warn("The series are too short to train on at this horizon, so the prior is used as it is.")
    return prior.to(ranks.device).for_settings(config)


def _further_member(
    config: Config, first: Trainer, journal: Journal, progress: Progress
) -> tuple[Assembly, Network]:
    """It is trained on the same split as the run's own network."""
    trainer = Trainer(config, first.dataset.panel, first.ranks)
    label = "Tuning the prior" if trainer.pretrained else "Training a further member"
    network, settings = (
        trainer.run(journal, partial(progress, label)),
        own_settings(trainer.config, first.config),
    )
    return Assembly(trainer, settings), replace(network, settings=settings)


def refit(
    trainer: Trainer, panel: Panel, journal: Journal, progress: Progress = silently
) -> TrainedModel:
    """The finished run's model, with its further members and the newest rows."""
    configs = member_configs(trainer.config)
    further = [_further_member(config, trainer, journal, progress) for config in configs]
    model = Assembly(trainer).model(journal, further)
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
