"""What a config leaves to the data and the ranks: the prior, and the batch's scale."""

from dataclasses import replace
from pathlib import Path

import torch

from distdiff.config import Config, changed
from distdiff.config.catalogue import SHIPPED_PRIOR
from distdiff.config.files import shipped
from distdiff.config.loading import read_settings, settings_of
from distdiff.config.schema import ModelConfig
from distdiff.data.dataset import Dataset
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError
from distdiff.forecasting.stored import load_prior
from distdiff.model.building import build_network
from distdiff.model.denoiser import Denoiser
from distdiff.model.prior import REACH
from distdiff.runtime.ranks import Ranks
from distdiff.training.plan import LEAST_EPOCH_STEPS
from distdiff.training.warm_start import warm_start

_SIZES = ("width", "feedforward", "encoder_layers", "decoder_layers")
_FREE = ("prior", "network", "dropout", "covariate_dropout", "linear_blend", "shrinkage", "joint")
_SHORT_HORIZON = 64
# With more values, a network of the data's own takes long horizons and covariates.
_LITTLE_DATA = 30_000


def _prior_suits(config: Config, panel: Panel) -> bool:
    if any(value != getattr(ModelConfig(), key) for key, value in config.model if key not in _FREE):
        return False
    if len(panel.values) < _LITTLE_DATA:
        return config.data.horizon <= REACH
    return config.data.horizon <= _SHORT_HORIZON and not config.reading.explains


def with_network(config: Config, panel: Panel) -> Config:
    """Settle `model.prior` and `model.network`. A config that names its network stays as it is."""
    model = config.model
    name = model.prior
    if name == "auto":
        suits = model.network == "prior" or (model.network is None and _prior_suits(config, panel))
        name = SHIPPED_PRIOR if suits else "none"
    if name == "none":
        return changed(config, {"model.prior": name, "model.network": model.network or "patch"})
    if model.network == "patch":
        raise DistdiffError(
            f"The prior {name} is no patch network. Set model.prior=none, or unset model.network."
        )
    if name != SHIPPED_PRIOR:
        name = str(Path(name).expanduser().absolute())
    prior = load_prior(name, torch.device("cpu")).config.model
    sizes = {f"model.{key}": getattr(prior, key) for key in _SIZES}
    own, usual = settings_of(config), settings_of(Config())
    if clash := [key for key, size in sizes.items() if own[key] not in (size, usual[key])]:
        raise DistdiffError(
            f"{clash[0]} is {own[clash[0]]}, but the prior {name} has {sizes[clash[0]]}. Leave it "
            "out, or set model.prior=none."
        )
    recipe = {} if model.network else read_settings(shipped("configs/fine_tuning.yaml"))
    unset = {key: value for key, value in recipe.items() if own[key] == usual[key]}
    return changed(config, unset | sizes | {"model.prior": name, "model.network": "prior"})


def prepared(config: Config, panel: Panel, ranks: int, device: torch.device) -> Dataset:
    """The data, with a config that leaves nothing open. A batch stays a small part of a pass."""
    dataset = Dataset.of(panel, config, device)
    most = len(dataset.train) // (config.training.batch_size * LEAST_EPOCH_STEPS)
    scale = config.training.scale or max(1, min(ranks, most))
    return replace(dataset, config=changed(dataset.config, {"training.scale": scale}))


def starting_network(dataset: Dataset, ranks: Ranks) -> Denoiser:
    config, panel = dataset.config, dataset.panel
    network = build_network(config, len(panel), panel.calendar.season, dataset.encoding.widths).to(
        ranks.device
    )
    if config.model.prior != "none":
        weights = ranks.from_main(
            lambda: load_prior(config.model.prior, torch.device("cpu")).network.state_dict()
        )
        network.load_state_dict(network.state_dict() | weights)
    warm_start(network, dataset)
    return network
