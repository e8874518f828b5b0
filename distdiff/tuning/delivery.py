"""End a cell with a model: an ensemble of its trials, calibrated and refitted as by `fit`."""

from dataclasses import replace
from pathlib import Path

from distdiff.config import Config, resolved
from distdiff.config.loading import settings_of
from distdiff.data.panel import Panel
from distdiff.errors import listing, warn
from distdiff.evaluation.forecasts import Forecasts
from distdiff.evaluation.scoring import Progress
from distdiff.evaluation.validation import fit_intervals
from distdiff.fitting.fit import with_newest_rows
from distdiff.fitting.weighting import Judge, combine
from distdiff.forecasting.alignment import build_dataset
from distdiff.forecasting.ensemble import Ensemble, own_settings
from distdiff.forecasting.model_files import holds_model
from distdiff.forecasting.stored import load_model, save_model
from distdiff.forecasting.trained import TrainedModel
from distdiff.runtime.journal import Journal
from distdiff.runtime.ranks import Ranks
from distdiff.tuning.cross_validation import held_out_gain
from distdiff.tuning.ledger import Cell, Delivery, Ledger
from distdiff.tuning.members import kept, place


def model_folder(ledger: Ledger, cell: Cell) -> Path:
    return ledger.folder / "models" / cell.name


def _within(model: TrainedModel, config: Config) -> Ensemble:
    """A trial's ensemble, as a part of a model with another config."""
    ensemble, settings = model.ensemble, own_settings(model.config, config)
    for network in ensemble.networks:
        ensemble = ensemble.replacing(network, replace(network, settings=settings))
    return ensemble


def _like_a_fit_first(models: list[TrainedModel]) -> tuple[list[int], int]:
    """An order of the trials, and how many of them make what `fit` would deliver.

    Those are the first trial, and the best one for each further member of its recipe.
    """
    leading = [0]
    for member in models[0].config.model.members or ():
        alike = (
            i for i, one in enumerate(models) if member.items() <= settings_of(one.config).items()
        )
        leading += [index for index in alike if index not in leading][:1]
    return leading + [index for index in range(len(models)) if index not in leading], len(leading)


def _flops(ensemble: Ensemble, model: TrainedModel) -> int:
    return replace(model, ensemble=ensemble).predictor().under(sampler="calibrated").flops_per_row


def deliver(ledger: Ledger, cell: Cell, panel: Panel, progress: Progress) -> Delivery | None:
    """Write the cell's model from the trials that have completed, if any has."""
    folder, own = model_folder(ledger, cell), ledger.searched(cell)
    lost = [trial.number for trial in own if trial.weights == "lost" and not trial.ended]
    if lost and holds_model(folder):
        warn(
            f"{folder} stays as it is until the trials {listing(lost)} have trained again: resume."
        )
        return None
    if not (trials := kept(ledger, cell)):
        return None
    ranks = Ranks(cell.base.runtime)
    models = [load_model(place(ledger, trial), ranks.device) for trial in trials]
    cycles = any(model.config.data.own_cycles for model in models) or None
    config = resolved(models[0].config, {"data.own_cycles": cycles})
    order, leading = _like_a_fit_first(models)
    candidates = [_within(models[index], config) for index in order]
    everyone = Ensemble(tuple(network for one in candidates for network in one.networks))
    dataset, journal = build_dataset(panel, config, ranks.device), Journal(ranks)
    held_out = Forecasts.for_ensemble(everyone, dataset, journal)

    gain = held_out_gain(candidates, leading, held_out) if trials[0].origin == "default" else None
    default = ensemble = combine(candidates[:leading], judge := Judge(held_out))
    if not gain or gain[0] >= 0:  # else the trials lose on the blocks that did not weigh them
        ensemble = combine(candidates, judge, leading)
    model = replace(models[0], config=config, ensemble=ensemble)
    model = replace(model, calibration=fit_intervals(ensemble, held_out))

    save_model(with_newest_rows(model, dataset, panel, journal, progress), folder)
    used = (set(one.networks) & set(ensemble.networks) for one in candidates)
    members = sorted(trials[index].number for index, some in zip(order, used, strict=True) if some)
    return Delivery(
        trials=members, cost=_flops(ensemble, model) / _flops(default, model), gain=gain
    )
