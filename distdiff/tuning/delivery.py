"""End a cell with a model: an ensemble of its trials, calibrated and refitted as by `fit`."""

from dataclasses import replace
from functools import cache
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
from distdiff.forecasting.ensemble import Ensemble, Network, own_settings
from distdiff.forecasting.model_files import holds_model
from distdiff.forecasting.stored import load_model, save_model
from distdiff.forecasting.trained import TrainedModel
from distdiff.runtime.journal import Journal
from distdiff.runtime.ranks import Ranks
from distdiff.tuning.choice import Choice, is_in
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


def _offered(leading: list[Ensemble], others: list[Ensemble], config: Config) -> list[Ensemble]:
    """The other trials, each apart from its untouched prior, as both together cost twice as much.

    A prior is offered once at each context.
    """

    def identity(network: Network) -> object:
        if not network.evidence:
            return network
        own = network.inference(config).config
        return own.model.prior, own.context

    held = {identity(network) for one in leading for network in one.networks}
    parts: dict[object, Ensemble] = {}
    for part in (part for trial in others for part in trial.apart()):
        parts.setdefault(identity(part.first), part)
    return [part for key, part in parts.items() if key not in held]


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
    others = _offered(candidates[:leading], candidates[leading:], config)
    networks = (network for one in (*candidates[:leading], *others) for network in one.networks)
    everyone = Ensemble(tuple(networks))
    dataset, journal = build_dataset(panel, config, ranks.device), Journal(ranks)
    held_out = Forecasts.for_ensemble(everyone, dataset, journal)

    judge, by_default = Judge(held_out), trials[0].origin == "default"
    default = combine(candidates[:leading], judge)

    @cache
    def flops(ensemble: Ensemble) -> int:
        return replace(models[0], ensemble=ensemble).predictor(config).calibrated_flops

    # If the default's trial failed, the leading one stands in, scaled to the default's network.
    scale = 1 if by_default else cell.flops_per_row / max(default.flops_per_row(config), 1)

    def cost(ensemble: Ensemble) -> float:
        return flops(ensemble) / max(scale * flops(default), 1)

    choice = Choice(candidates[:leading], others, cost, ledger.definition.max_cost)
    gain = choice.held_out_gain(held_out) if by_default else None
    # With a negative gain, the trials lose on the blocks that did not choose them.
    ensemble = default if gain and gain[0] < 0 else choice.ensemble(judge)
    model = replace(models[0], config=config, ensemble=ensemble)
    model = replace(model, calibration=fit_intervals(ensemble, held_out))

    save_model(with_newest_rows(model, dataset, panel, journal, progress), folder)
    used = (i for i, one in zip(order, candidates, strict=True) if is_in(one, ensemble))
    return Delivery(trials=sorted(trials[i].number for i in used), cost=cost(ensemble), gain=gain)
