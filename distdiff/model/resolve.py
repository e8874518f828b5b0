"""Decide every setting that the user has left open.

Each of these overrides those before it: the schema's defaults; the preset, with its sizes for
the data set; a benchmark's protocol; the recipe of the network, or that of tuning a prior; and
the user's own settings. `build_config` layers the first three under the last, and `resolve` adds
the recipe. What is then still unset follows from the data: the prior and the further members,
the context and the seasons, and the batch's scale. A setting that the chosen parts rule out is
refused, and never overridden.
"""

import warnings
from contextlib import suppress
from dataclasses import replace

import torch

from distdiff.config import Config, build_config, resolved
from distdiff.config.catalogue import PRIOR_NETWORK, SHIPPED_PRIOR
from distdiff.config.loading import OPTIONS, settings_of, with_recipe
from distdiff.config.schema import DiffusionConfig, ModelConfig, TrainingConfig
from distdiff.data.dataset import Dataset
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, listing, warn
from distdiff.methods.building import arguments_of, options_of
from distdiff.methods.recipe import LEAST_EPOCH_STEPS
from distdiff.methods.registry import NETWORKS, family_of
from distdiff.model.alignment import build_dataset
from distdiff.model.combinations import with_parts
from distdiff.model.model import Model
from distdiff.model.stored import load_prior
from distdiff.runtime.ranks import Ranks
from distdiff.settings import Settings, flatten, given

_SIZES = ("width", "feedforward", "encoder_layers", "decoder_layers")
_OF_ANY_NETWORK = (
    *("prior", "members", "network", "covariate_dropout", "quantiles", "samples"),
    *("linear_blend", "shrinkage"),
)
_SHARED_WITH_MEMBERS = (
    *("data.", "reading.", "evaluation.", "runtime."),
    *("training.seed", "training.max_steps"),
)

_FINE_TUNING: Settings = {
    "model.dropout": 0,
    "model.linear_blend": False,
    "model.shrinkage": False,
    "diffusion.p": 0.5,
    "training.batch_size": 128,
    "training.learning_rate": 0.0005,
    "training.weight_decay": 0,
    "training.clip_norm": 1,
    "training.lead_decay": 0,
}
"""The recipe of a fit that starts from pretrained weights."""


def _shaping(config: Config) -> list[str]:
    """The user's settings of the network itself."""
    names = (key.removeprefix("model.") for key in given(config.asked) if key.startswith("model."))
    return [name for name in names if name not in _OF_ANY_NETWORK]


def _automatic(config: Config, values: int) -> tuple[str, list[Settings]]:
    """The prior that the run's own network starts from, and the further members."""
    if network := config.model.network:
        return SHIPPED_PRIOR if network == PRIOR_NETWORK else "none", []
    if set(_shaping(config)) - {"dropout"}:
        return "none", []
    needed = NETWORKS[PRIOR_NETWORK].method.recipe_type.requires
    if not needed.items() <= settings_of(config).items():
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
    recipe = flatten(start.diffusion.model_dump(), "diffusion.") | _FINE_TUNING
    config = resolved(with_recipe(config, recipe), _fixed_by(start, config))
    options_of(config)  # it has none, so this refuses any
    return with_parts(config)


def with_network(config: Config, values: int) -> Config:
    """Choose the prior, the network and the further members, for data of so many values."""
    model = config.model
    prior, members = _automatic(config, values) if model.prior == "auto" else (model.prior, [])
    members = members if model.members is None else list(model.members)
    members = [member for member in members if member != {"model.prior": prior}]  # the run itself
    config = resolved(config, {"model.prior": prior, "model.members": members})
    start = starting_model(config)
    config = _from_pretrained(config, start.config) if start else _from_scratch(config)
    others = [with_network(one, values) for one in member_configs(config)]
    if any(one.model.prior != "none" for one in others):
        config = resolved(config, {"data.own_cycles": config.data.own_cycles is not False})
    if any(family_of(one).method.mixes_series for one in (config, *others)):
        config = resolved(config, {"data.whole_windows": True})
    return config


def resolve(config: Config, panel: Panel, ranks: Ranks, world_size: int | None = None) -> Dataset:
    """Decide all that the config leaves open, and make the data ready for training under it.

    `world_size` plans for another number of ranks than are running.
    """
    config = ranks.from_main(lambda: with_network(config, len(panel.values)))
    dataset = build_dataset(panel, config, ranks.device)
    most = dataset.train.rows // (config.training.batch_size * LEAST_EPOCH_STEPS)
    scale = config.training.scale or max(1, min(world_size or ranks.size, most))
    return replace(dataset, config=resolved(dataset.config, {"training.scale": scale}))


def untrained(prior: Model, config: Config) -> Model:
    """Put a prior under the user's config, except for what its weights depend on."""
    own = {
        key: value
        for key, value in settings_of(prior.config).items()
        if key.startswith(("model.", "diffusion.", "evaluation.")) and key not in config.asked
    }
    own |= _fixed_by(prior.config, config) | {"model.prior": prior.config.model.prior}
    return prior.resized(resolved(config, own))


def is_possible(config: Config) -> bool:
    """Tell whether a config's network, its prior and their settings go together."""
    with suppress(DistdiffError), warnings.catch_warnings(action="ignore"):
        return bool(with_network(config, 0))
    return False


def member_configs(config: Config) -> list[Config]:
    """Each further member has the run's data and seed, and otherwise a recipe of its own."""
    shared = {k: v for k, v in settings_of(config).items() if k.startswith(_SHARED_WITH_MEMBERS)}
    alone: Settings = {"data.context": None, "model.prior": "none", "model.members": []}
    return [build_config(shared, alone, member) for member in config.model.members or ()]


def starting_model(config: Config) -> Model | None:
    """Load the prior that a fit starts from, if its network has been chosen and has one."""
    name = config.model.prior
    return None if name == "none" else load_prior(name, torch.device("cpu"))


def own_priors(config: Config) -> set[str]:
    """The folders of those that the config names, and that distdiff does not ship."""
    members = (member.get("model.prior", "none") for member in config.model.members or ())
    return {config.model.prior, *members} - {"auto", "none", SHIPPED_PRIOR}


def left_to_the_recipe(config: Config) -> list[str]:
    """Settings whose value may still change when the network is chosen."""
    keys = (*_FINE_TUNING, *(f"model.{key}" for key in _SIZES))
    keys += tuple(f"diffusion.{key}" for key in DiffusionConfig.model_fields)
    return [] if config.model.prior == "none" else [key for key in keys if key not in config.asked]


def _fixed_by(prior: Config, config: Config) -> Settings:
    """The settings that a prior's weights depend on. The user's may not differ."""
    fixed = {f"model.{key}": getattr(prior.model, key) for key in ("network", *_SIZES)}
    fixed |= family_of(prior).method.recipe_type.requires
    for key, value in fixed.items():
        if config.asked.get(key) not in (None, value):
            raise DistdiffError(
                f"{key} is {config.asked[key]}, but the prior {config.model.prior} has {value}. "
                "Leave it out, or set model.prior=none."
            )
    return fixed
