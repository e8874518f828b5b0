"""Which network a fit trains, from which weights, and by which recipe."""

from collections.abc import Callable
from pathlib import Path

from distdiff.config import Config, resolved
from distdiff.config.catalogue import SHIPPED_PRIOR
from distdiff.config.loading import OPTIONS, with_recipe
from distdiff.config.schema import ModelConfig
from distdiff.errors import DistdiffError, listing, warn
from distdiff.models.prior.network import FINE_TUNING, REACH
from distdiff.models.registry import arguments_of, options_of
from distdiff.settings import flatten, given

_SIZES = ("width", "feedforward", "encoder_layers", "decoder_layers")
_OF_ANY_NETWORK = ("prior", "network", "covariate_dropout", "linear_blend", "shrinkage", "joint")
_SHORT_HORIZON = 64
# With more values, a network of the data's own takes long horizons and covariates.
_LITTLE_DATA = 30_000


def _shaping(config: Config) -> list[str]:
    """The user's settings of the network itself."""
    names = (key.removeprefix("model.") for key in given(config.asked) if key.startswith("model."))
    return [name for name in names if name not in _OF_ANY_NETWORK]


def _prior_suits(config: Config, values: int) -> bool:
    if config.model.network:
        return config.model.network == "prior"
    if set(_shaping(config)) - {"dropout"}:
        return False
    if values < _LITTLE_DATA:
        return config.data.horizon <= REACH
    return config.data.horizon <= _SHORT_HORIZON and not config.reading.has_covariates


def _from_scratch(config: Config) -> Config:
    network = config.model.network or "patch"
    config = resolved(config, {"model.prior": "none", "model.network": network})
    taken = {"precondition", "options", *(argument.name for argument in arguments_of(config))}
    idle = [
        f"model.{name}"
        for name in _shaping(config)
        if name.partition(".")[0] not in taken - set(options_of(config))
        and getattr(config.model, name) != getattr(ModelConfig(), name)
    ]
    if idle and "config" not in taken:
        warn(f"The network {network!r} does not use {listing(idle)}.")
    return resolved(config, flatten(options_of(config), OPTIONS))


def choose_network(config: Config, values: int, open_prior: Callable[[str], Config]) -> Config:
    """Settle `model.prior` and `model.network` for data of so many values."""
    name = config.model.prior
    if name == "none" or (name == "auto" and not _prior_suits(config, values)):
        return _from_scratch(config)
    name = (
        SHIPPED_PRIOR
        if name in ("auto", SHIPPED_PRIOR)
        else str(Path(name).expanduser().absolute())
    )
    prior = open_prior(name).model
    fixed = {f"model.{key}": getattr(prior, key) for key in ("network", *_SIZES)}
    for key, value in fixed.items():
        if config.asked.get(key) not in (None, value):
            raise DistdiffError(
                f"{key} is {config.asked[key]}, but the prior {name} has {value}. Leave it out, "
                "or set model.prior=none."
            )
    config = resolved(with_recipe(config, FINE_TUNING), fixed | {"model.prior": name})
    options_of(config)  # it has none, so this refuses any
    return config


def pretrained_weights(config: Config) -> str | None:
    """The name of those that a fit starts from, once the network is chosen."""
    return None if config.model.prior == "none" else config.model.prior


def left_to_the_recipe(config: Config) -> list[str]:
    """Settings whose value may still change when the network is chosen."""
    keys = (*FINE_TUNING, *(f"model.{key}" for key in _SIZES))
    return [] if config.model.prior == "none" else [key for key in keys if key not in config.asked]
