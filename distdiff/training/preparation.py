"""What a config leaves to the data and the ranks: the network, its sizes and the batch's scale."""

import warnings
from dataclasses import replace

import torch

from distdiff.config import Config, resolved
from distdiff.data.dataset import Dataset
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError
from distdiff.forecasting.alignment import build_dataset
from distdiff.forecasting.stored import load_prior
from distdiff.forecasting.trained import TrainedModel
from distdiff.methods.base import Method
from distdiff.methods.recipe import LEAST_EPOCH_STEPS
from distdiff.registry.building import build_method
from distdiff.registry.checks import check_method
from distdiff.registry.choice import choose_network, pretrained_weights
from distdiff.registry.parts import NETWORKS

_CPU = torch.device("cpu")


def _prior_config(name: str) -> Config:
    return load_prior(name, _CPU).config


def with_network(config: Config, panel: Panel) -> Config:
    return choose_network(config, len(panel.values), _prior_config)


def is_possible(config: Config) -> bool:
    """Whether its network, its prior and their settings go together."""
    try:
        with warnings.catch_warnings(action="ignore"):
            choose_network(config, 0, _prior_config)
    except DistdiffError:
        return False
    return True


def starting_model(config: Config) -> TrainedModel | None:
    """The pretrained model that a fit starts from, if there is one."""
    return load_prior(name, _CPU) if (name := pretrained_weights(config)) else None


def training_dataset(config: Config, panel: Panel, ranks: int, device: torch.device) -> Dataset:
    """The data, with a config that leaves nothing open. A batch stays a small part of a pass."""
    dataset = build_dataset(panel, config, device)
    most = dataset.train.rows // (config.training.batch_size * LEAST_EPOCH_STEPS)
    scale = config.training.scale or max(1, min(ranks, most))
    return replace(dataset, config=resolved(dataset.config, {"training.scale": scale}))


def method_for(dataset: Dataset) -> Method:
    """A fresh one. A user's own is checked for the mistakes that would go unnoticed."""
    config, panel = dataset.config, dataset.panel
    method = build_method(config, len(panel), panel.calendar.season, dataset.encoding.widths)
    if config.model.network in NETWORKS.plugged_in:
        check_method(method)
    return method
