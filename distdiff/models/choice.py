"""Which network a fit trains, from which weights, and by which recipe."""

from collections.abc import Callable
from pathlib import Path

from distdiff.config import Config, build_config, resolved
from distdiff.config.catalogue import SHIPPED_PRIOR, SHIPPED_PRIORS
from distdiff.config.loading import OPTIONS, settings_of, with_recipe
from distdiff.config.schema import DiffusionConfig, ModelConfig, TrainingConfig
from distdiff.errors import DistdiffError, listing, warn
from distdiff.models.denoiser import LEAST_EPOCH_STEPS
from distdiff.models.prior.base import FINE_TUNING
from distdiff.models.registry import arguments_of, options_of
from distdiff.settings import Settings, flatten, given

_SIZES = ("width", "feedforward", "encoder_layers", "decoder_layers")
_OF_ANY_NETWORK = (
    *("prior", "companion", "network", "covariate_dropout"),
    *("linear_blend", "shrinkage", "bounds", "joint"),
)


def _shaping(config: Config) -> list[str]:
    """The user's settings of the network itself."""
    names = (key.removeprefix("model.") for key in given(config.asked) if key.startswith("model."))
    return [name for name in names if name not in _OF_ANY_NETWORK]


def _automatic(config: Config, values: int) -> tuple[str, str]:
    """The prior of the run's own network, and its companion."""
    if network := config.model.network:
        return {own: name for name, own in SHIPPED_PRIORS.items()}.get(network, "none"), "none"
    if set(_shaping(config)) - {"dropout"}:
        return "none", "none"
    # From scratch, a network needs data for an epoch. The prior needs a context of its own choice.
    if values < LEAST_EPOCH_STEPS * TrainingConfig().batch_size:
        return SHIPPED_PRIOR, "none"
    if config.data.context and config.model.companion == "auto":
        return SHIPPED_PRIOR, "none"
    return "none", SHIPPED_PRIOR


def _located(name: str) -> str:
    return name if name in ("none", *SHIPPED_PRIORS) else str(Path(name).expanduser().absolute())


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
    model = config.model
    prior, companion = (
        _automatic(config, values) if model.prior == "auto" else (model.prior, "none")
    )
    companion = companion if model.companion == "auto" else model.companion
    prior, companion = _located(prior), _located(companion if prior == "none" else "none")
    config = resolved(config, {"model.prior": prior, "model.companion": companion})
    if companion != "none":
        open_prior(companion)
        config = resolved(config, {"data.own_cycles": config.data.own_cycles is not False})
    if prior == "none":
        return _from_scratch(config)
    start = open_prior(prior)
    recipe = flatten(start.diffusion.model_dump(), "diffusion.") | FINE_TUNING
    config = resolved(with_recipe(config, recipe), fixed_by(start, config))
    options_of(config)  # it has none, so this refuses any
    return config


def companion_of(config: Config) -> Config | None:
    """The fit from a prior that goes with a network from scratch. It keeps its own recipe."""
    if config.model.companion == "none":
        return None
    shared = "data.", "reading.", "evaluation.", "runtime.", "training.seed", "training.max_steps"
    settings = {key: value for key, value in settings_of(config).items() if key.startswith(shared)}
    return build_config(settings, {"data.context": None, "model.prior": config.model.companion})


def pretrained_weights(config: Config) -> str | None:
    """The name of those that a fit starts from, once the network is chosen."""
    return None if config.model.prior == "none" else config.model.prior


def left_to_the_recipe(config: Config) -> list[str]:
    """Settings whose value may still change when the network is chosen."""
    keys = (*FINE_TUNING, *(f"model.{key}" for key in _SIZES))
    keys += tuple(f"diffusion.{key}" for key in DiffusionConfig.model_fields)
    return [] if config.model.prior == "none" else [key for key in keys if key not in config.asked]


def fixed_by(prior: Config, config: Config) -> Settings:
    """The settings that a prior's weights depend on. The user's may not differ."""
    fixed = {f"model.{key}": getattr(prior.model, key) for key in ("network", *_SIZES)}
    for key, value in fixed.items():
        if config.asked.get(key) not in (None, value):
            raise DistdiffError(
                f"{key} is {config.asked[key]}, but the prior {config.model.prior} has {value}. "
                "Leave it out, or set model.prior=none."
            )
    return fixed
