"""Which network a fit trains, from which weights, with which parts and by which recipe."""

from collections.abc import Callable

from distdiff.config import Config, build_config, resolved
from distdiff.config.catalogue import SHIPPED_PRIOR, SHIPPED_PRIORS
from distdiff.config.loading import OPTIONS, settings_of, with_recipe
from distdiff.config.schema import DiffusionConfig, ModelConfig, TrainingConfig
from distdiff.errors import DistdiffError, listing, warn
from distdiff.methods.recipe import LEAST_EPOCH_STEPS
from distdiff.pretrained.recipe import FINE_TUNING, PretrainedRecipe
from distdiff.registry.building import arguments_of, options_of
from distdiff.registry.combinations import with_parts
from distdiff.registry.parts import family_of
from distdiff.settings import Settings, flatten, given

_SIZES = ("width", "feedforward", "encoder_layers", "decoder_layers")
_OF_ANY_NETWORK = (
    *("prior", "members", "network", "covariate_dropout", "quantiles", "samples"),
    *("linear_blend", "shrinkage", "bounds", "joint"),
)
_SHARED_WITH_MEMBERS = (
    *("data.", "reading.", "evaluation.", "runtime."),
    *("training.seed", "training.max_steps"),
)


def _shaping(config: Config) -> list[str]:
    """The user's settings of the network itself."""
    names = (key.removeprefix("model.") for key in given(config.asked) if key.startswith("model."))
    return [name for name in names if name not in _OF_ANY_NETWORK]


def _automatic(config: Config, values: int) -> tuple[str, list[Settings]]:
    """The prior that the run's own network starts from, and the further members."""
    if network := config.model.network:
        return {own: name for name, own in SHIPPED_PRIORS.items()}.get(network, "none"), []
    parts_fit = PretrainedRecipe.requires.items() <= settings_of(config).items()
    if set(_shaping(config)) - {"dropout"} or not parts_fit:
        return "none", []
    # From scratch, a network needs data for an epoch. The prior needs a context of its own choice.
    if values < LEAST_EPOCH_STEPS * TrainingConfig().batch_size:
        return SHIPPED_PRIOR, []
    if config.data.context and config.model.members is None:
        return SHIPPED_PRIOR, []
    return "none", [{"model.prior": SHIPPED_PRIOR}]


def _from_scratch(config: Config) -> Config:
    network = config.model.network or "patch"
    config = with_parts(resolved(config, {"model.network": network}))
    arguments = arguments_of(family_of(config).network)
    taken = {"precondition", "options", *(argument.name for argument in arguments)}
    idle = [
        f"model.{name}"
        for name in _shaping(config)
        if name.partition(".")[0] not in taken - set(options_of(config))
        and getattr(config.model, name) != getattr(ModelConfig(), name)
    ]
    if idle and "config" not in taken:
        warn(f"The network {network!r} does not use {listing(idle)}.")
    return resolved(config, flatten(options_of(config), OPTIONS))


def _from_pretrained(config: Config, start: Config) -> Config:
    recipe = flatten(start.diffusion.model_dump(), "diffusion.") | FINE_TUNING
    config = resolved(with_recipe(config, recipe), fixed_by(start, config))
    options_of(config)  # it has none, so this refuses any
    return with_parts(config)


def choose_network(config: Config, values: int, open_prior: Callable[[str], Config]) -> Config:
    """Settle the network, its prior and the further members, for data of so many values."""
    model = config.model
    prior, members = _automatic(config, values) if model.prior == "auto" else (model.prior, [])
    members = members if model.members is None else list(model.members)
    members = [member for member in members if member != {"model.prior": prior}]  # the run itself
    config = resolved(config, {"model.prior": prior, "model.members": members})
    config = (
        _from_scratch(config) if prior == "none" else _from_pretrained(config, open_prior(prior))
    )

    others = [choose_network(one, values, open_prior) for one in member_configs(config)]
    if any(map(pretrained_weights, others)):
        config = resolved(config, {"data.own_cycles": config.data.own_cycles is not False})
    if any(family_of(one).method.mixes_series for one in (config, *others)):
        config = resolved(config, {"data.whole_windows": True})
    return config


def member_configs(config: Config) -> list[Config]:
    """Each further member has the run's data and seed, and otherwise a recipe of its own."""
    shared = {k: v for k, v in settings_of(config).items() if k.startswith(_SHARED_WITH_MEMBERS)}
    alone: Settings = {"data.context": None, "model.prior": "none", "model.members": []}
    return [build_config(shared, alone, member) for member in config.model.members or ()]


def pretrained_weights(config: Config) -> str | None:
    """The name of those that a fit starts from, once the network is chosen."""
    return None if config.model.prior == "none" else config.model.prior


def own_priors(config: Config) -> set[str]:
    """The folders of those that the config names, and that distdiff does not ship."""
    members = (member.get("model.prior", "none") for member in config.model.members or ())
    return {config.model.prior, *members} - {"auto", "none", *SHIPPED_PRIORS}


def left_to_the_recipe(config: Config) -> list[str]:
    """Settings whose value may still change when the network is chosen."""
    keys = (*FINE_TUNING, *(f"model.{key}" for key in _SIZES))
    keys += tuple(f"diffusion.{key}" for key in DiffusionConfig.model_fields)
    return [] if config.model.prior == "none" else [key for key in keys if key not in config.asked]


def fixed_by(prior: Config, config: Config) -> Settings:
    """The settings that a prior's weights depend on. The user's may not differ."""
    fixed = {f"model.{key}": getattr(prior.model, key) for key in ("network", *_SIZES)}
    if config.asked.get("model.network") and family_of(config) == family_of(prior):
        del fixed["model.network"]  # both forms of the prior's network take the same weights
    fixed |= family_of(prior).method.recipe_type.requires
    for key, value in fixed.items():
        if config.asked.get(key) not in (None, value):
            raise DistdiffError(
                f"{key} is {config.asked[key]}, but the prior {config.model.prior} has {value}. "
                "Leave it out, or set model.prior=none."
            )
    return fixed
