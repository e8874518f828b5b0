"""End a cell with a model: an ensemble of its trials, calibrated and refitted as by `fit`."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from torch import Tensor

from distdiff.config import Config, resolved
from distdiff.data.panel import Panel
from distdiff.evaluation.scoring import Progress
from distdiff.forecasting.alignment import build_dataset
from distdiff.forecasting.ensemble import Ensemble, own_settings
from distdiff.forecasting.stored import load_model, save_model
from distdiff.forecasting.trained import TrainedModel
from distdiff.models.choice import companion_of, pretrained_weights
from distdiff.models.quantiles import pinball_loss
from distdiff.models.scale_free import scale_free_loss
from distdiff.runtime.journal import Journal
from distdiff.runtime.ranks import Ranks
from distdiff.training.calibrating import Forecasts, calibrate, weight_of_evidence
from distdiff.training.fit import with_newest_rows
from distdiff.training.weighting import beside
from distdiff.tuning.combining import (
    MOST_BLOCKS,
    Choice,
    Losses,
    choose,
    held_out_gain,
    worth_choosing,
)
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


def _mixed(candidates: list[Ensemble], chosen: Choice, evidence: float) -> Ensemble:
    """Equal weights, but the default keeps more where the validation period is short."""
    default, *others = (candidates[index] for index in chosen)
    if not others:
        return default
    rest = others[0]
    for count, other in enumerate(others[1:], 2):
        rest = rest.joined(other, 1 / count)
    return default.joined(rest, evidence**0.5 * len(others) / len(chosen))


def _losses(ensemble: Ensemble, held_out: Forecasts, blocks: Tensor) -> Losses:
    (centre, offsets), batch = held_out.combined(ensemble), held_out.batch
    quantiles, error = centre[..., None] + offsets, (centre - batch.target).nan_to_num()
    objective = {
        "mse": error.square().mean(1),
        "mae": error.abs().mean(1),
        "crps": pinball_loss(quantiles, batch.target),
    }[held_out.dataset.config.training.objective]
    rows = objective, scale_free_loss(quantiles, batch)
    return Losses(*(np.bincount(blocks.numpy(), row.numpy()) + 1e-12 for row in rows))


def _blocks(held_out: Forecasts) -> Tensor:
    """[rows] stretches of the validation period, each at least a horizon long."""
    spans, windows = held_out.dataset.validation_spans, held_out.windows
    count = int(np.clip(spans.max(), 1, MOST_BLOCKS))
    return (held_out.elapsed * count // windows.windows).unique(return_inverse=True)[1]


def _flops(ensemble: Ensemble, model: TrainedModel) -> int:
    return replace(model, ensemble=ensemble).predictor().under(sampler="calibrated").flops_per_row


def deliver(ledger: Ledger, cell: Cell, panel: Panel, progress: Progress) -> Delivery | None:
    """Write the cell's model from the trials that have completed, if any has."""
    if not (trials := kept(ledger, cell)):
        return None
    ranks = Ranks(cell.base.runtime)
    models = [load_model(place(ledger, trial), ranks.device) for trial in trials]
    cycles = any(model.config.data.own_cycles for model in models) or None
    config = resolved(models[0].config, {"data.own_cycles": cycles})
    candidates, numbers = [_within(model, config) for model in models], [[t.number] for t in trials]
    everyone = Ensemble(tuple(network for one in candidates for network in one.networks))
    dataset, journal = build_dataset(panel, config, ranks.device), Journal(ranks)
    held_out = Forecasts.for_ensemble(everyone, dataset, journal)

    if companion := companion_of(config):  # the default is then what `fit` makes of two trials
        priors = [pretrained_weights(model.config) for model in models]
        if (name := pretrained_weights(companion)) in priors:
            numbers[0] += numbers.pop(index := priors.index(name))
            candidates[0] = beside(candidates.pop(index), candidates[0], held_out)

    evidence, blocks = weight_of_evidence(dataset.validation_spans), _blocks(held_out)

    @cache
    def score(chosen: Choice) -> Losses:
        return _losses(_mixed(candidates, chosen, evidence), held_out, blocks)

    gain = held_out_gain(len(candidates), score) if trials[0].origin == "default" else None
    chosen = choose(worth_choosing(len(candidates), gain), score, range(int(blocks.max()) + 1))
    ensemble = _mixed(candidates, chosen, evidence)
    model = replace(models[0], config=config, ensemble=ensemble)
    model = replace(model, calibration=calibrate(ensemble, held_out))

    folder = model_folder(ledger, cell)
    save_model(with_newest_rows(model, dataset, panel, journal, progress), folder)
    members = sorted(number for index in chosen for number in numbers[index])
    cost = _flops(ensemble, model) / _flops(candidates[0], model)
    return Delivery(trials=members, cost=cost, gain=gain)
