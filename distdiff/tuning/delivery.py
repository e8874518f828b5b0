"""End a cell with a model: an ensemble of its trials, calibrated and refitted as by `fit`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

from distdiff.config import Config, resolved
from distdiff.config.loading import settings_of
from distdiff.data.panel import Panel
from distdiff.errors import listing, warn
from distdiff.evaluation.scoring import Progress, silently
from distdiff.evaluation.validation import HeldOutRows, fit_intervals
from distdiff.methods.plugins import pack_plugins, unpack_plugins
from distdiff.migrations import Record
from distdiff.model.alignment import build_dataset
from distdiff.model.ensemble import Ensemble, own_settings
from distdiff.model.files import Parts, holds_model, read_model, write_model
from distdiff.model.member import Member
from distdiff.model.model import Model
from distdiff.model.stored import model_of, parts_of
from distdiff.runtime.parallel import side_by_side
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.resources import Resources
from distdiff.training.fit import with_newest_rows
from distdiff.training.run import Run
from distdiff.training.weighting import Judge, combine
from distdiff.tuning.choice import Choice, is_in
from distdiff.tuning.ledger import Cell, Delivery, Ledger, Trial
from distdiff.tuning.members import kept, place


def model_folder(ledger: Ledger, cell: Cell) -> Path:
    return ledger.folder / "models" / cell.name


def _within(model: Model, config: Config) -> Ensemble:
    """A trial's ensemble, as a part of a model with another config."""
    ensemble, settings = model.ensemble, own_settings(model.config, config)
    for network in ensemble.networks:
        ensemble = ensemble.replacing(network, replace(network, settings=settings))
    return ensemble


def _like_a_fit_first(models: list[Model]) -> tuple[list[int], int]:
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

    def identity(network: Member) -> object:
        if not network.evidence:
            return network
        own = network.under(config).config
        return own.model.prior, own.context

    held = {identity(network) for one in leading for network in one.networks}
    parts: dict[object, Ensemble] = {}
    for part in (part for trial in others for part in trial.apart()):
        parts.setdefault(identity(part.first), part)
    return [part for key, part in parts.items() if key not in held]


@dataclass(frozen=True)
class CellRuns:
    """All that it takes to make a cell's model, on any machine."""

    cell: Cell
    panel: Panel
    trials: list[Trial]
    records: dict[Path, Record]
    """The trials' stored models, by their folders."""
    max_cost: float


def runs_of(ledger: Ledger, cell: Cell, panel: Panel) -> CellRuns | None:
    """Collect the trials that have completed, if any has."""
    folder, own = model_folder(ledger, cell), ledger.searched(cell)
    lost = [trial.number for trial in own if trial.weights == "lost" and not trial.ended]
    if lost and holds_model(folder):
        warn(
            f"{folder} stays as it is until the trials {listing(lost)} have trained again: resume."
        )
        return None
    if not (trials := kept(ledger, cell)):
        return None
    records = {place(ledger, trial): read_model(place(ledger, trial)) for trial in trials}
    return CellRuns(cell, panel, trials, records, ledger.definition.max_cost)


def make_model(asked: CellRuns, progress: Progress = silently) -> tuple[Parts, Delivery]:
    cell, panel, trials = asked.cell, asked.panel, asked.trials
    ranks = Ranks(cell.base.runtime)
    models = [model_of(record, folder, ranks.device) for folder, record in asked.records.items()]
    cycles = any(model.config.data.own_cycles for model in models) or None
    config = resolved(models[0].config, {"data.own_cycles": cycles})
    order, leading = _like_a_fit_first(models)
    candidates = [_within(models[index], config) for index in order]
    others = _offered(candidates[:leading], candidates[leading:], config)
    networks = (network for one in (*candidates[:leading], *others) for network in one.networks)
    everyone = Ensemble(tuple(networks))
    dataset = build_dataset(panel, config, ranks.device)
    held_out = HeldOutRows.for_ensemble(everyone, dataset, ranks)

    judge, by_default = Judge(held_out), trials[0].origin == "default"
    default = combine(candidates[:leading], judge)

    @cache
    def flops(ensemble: Ensemble) -> int:
        return Model(config, ensemble).calibrated_flops

    # If the default's trial failed, the leading one stands in, scaled to the default's network.
    own = sum(network.flops_per_row for network in Model(config, default).networks)
    scale = 1 if by_default else cell.flops_per_row / max(own, 1)

    def cost(ensemble: Ensemble) -> float:
        return flops(ensemble) / max(scale * flops(default), 1)

    choice = Choice(candidates[:leading], others, cost, asked.max_cost)
    gain = choice.held_out_gain(held_out) if by_default else None
    # With a negative gain, the trials lose on the blocks that did not choose them.
    ensemble = default if gain and gain[0] < 0 else choice.ensemble(judge)
    model = replace(models[0], config=config, ensemble=ensemble)
    model = replace(model, corrections=fit_intervals(ensemble, held_out))

    model = with_newest_rows(model, dataset, panel, Run(ranks, progress))
    used = (trials[i] for i, one in zip(order, candidates, strict=True) if is_in(one, ensemble))
    numbers = sorted(trial.number for trial in used)
    return parts_of(model), Delivery(trials=numbers, cost=cost(ensemble), gain=gain)


def deliver(
    ledger: Ledger, panels: Mapping[str, Panel], progress: Progress, worker: Resources | None = None
) -> None:
    """Write each cell's model, side by side on a running Ray if a `worker` is given.

    This process makes those that no worker has made.
    """
    waiting, sent = dict(ledger.cells), list[Cell]()

    def waiting_runs() -> Iterator[CellRuns]:
        for cell in list(waiting.values()):
            if runs := runs_of(ledger, cell, panels[cell.dataset]):
                sent.append(cell)
                yield runs
            else:
                del waiting[cell.name]

    def store(cell: Cell, parts: Parts, delivery: Delivery) -> None:
        write_model(parts, model_folder(ledger, cell))
        waiting.pop(cell.name).delivery = delivery
        ledger.save_definition()
        progress("Combining the trials", len(ledger.cells) - len(waiting), len(ledger.cells))

    progress("Combining the trials", 0, len(ledger.cells))
    if worker:
        jobs = (partial(make_model, runs) for runs in waiting_runs())
        for number, made in side_by_side(jobs, partial(unpack_plugins, pack_plugins()), worker):
            if not isinstance(made, Exception):
                store(sent[number], *made)
    for runs in waiting_runs():
        store(runs.cell, *make_model(runs, progress))
