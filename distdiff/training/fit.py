"""A fit: train each member, weigh and calibrate them on validation data, and learn the newest rows.

`Forecaster.fit`, `distdiff train` and the studies all call `fit`. Their `Run` decides what is kept.
"""

from dataclasses import replace

from distdiff.config.schema import Config
from distdiff.data.dataset import Dataset
from distdiff.data.panel import Panel
from distdiff.errors import TooShortError, warn
from distdiff.model.ensemble import own_settings
from distdiff.model.model import Model
from distdiff.model.resolve import member_configs, starting_model, untrained, with_network
from distdiff.runtime.ranks import Ranks
from distdiff.training.assembly import Assembly
from distdiff.training.run import Run
from distdiff.training.trainer import Trainer
from distdiff.training.update import update


def fit(config: Config, panel: Panel, run: Run) -> Model:
    try:
        trainer = Trainer(config, panel, run.ranks)
    except TooShortError as error:
        return _without_training(config, panel, run.ranks, error)
    run.begin(trainer)
    run.train(trainer, f"Training, at most {trainer.plan.spelt_passes}")
    return finished_model(trainer, panel, run)


def finished_model(trainer: Trainer, panel: Panel, run: Run) -> Model:
    """Do all that follows the training of the first network."""
    further = []
    for number, member in enumerate(member_configs(trainer.config), 1):
        other = Trainer(member, trainer.dataset.panel, run.ranks)  # on the same split
        label = "Tuning the prior" if other.pretrained else "Training a further member"
        run.train(other, label, f"member {number}")
        further.append(Assembly(other, own_settings(other.config, trainer.config)))
    return with_newest_rows(Assembly(trainer).model(further), trainer.dataset, panel, run)


def _without_training(config: Config, panel: Panel, ranks: Ranks, error: Exception) -> Model:
    """Take the prior that a fit would have started from, or raise the error of the short series."""
    chosen = ranks.from_main(lambda: with_network(config, len(panel.values)))
    starts = map(starting_model, (chosen, *member_configs(chosen)))
    prior = ranks.from_main(lambda: next(filter(None, starts), None))
    if not prior or config.data.horizon >= panel.lengths.max():
        raise error
    if config.reading.has_covariates and not prior.ensemble.first.method.recipe.estimates_effects:
        raise error
    warn("The series are too short to train on at this horizon, so the prior is used as it is.")
    return untrained(prior.to(ranks.device), config)


def with_newest_rows(model: Model, dataset: Dataset, panel: Panel, run: Run) -> Model:
    """Let a model learn from the validation and test splits too, if its config asks for that."""
    if not (model.config.training.refit and model.fitted):
        return model
    final = update(model, panel, run, dataset.panel.ticks_at(dataset.borders[:, 0] - 1))
    return replace(final, held_out=model if len(dataset.test) else None)
