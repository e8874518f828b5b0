"""What one part implies for the others, and the combinations that make no sense."""

from collections.abc import Mapping
from typing import Any

from distdiff.config import Config, changed
from distdiff.config.loading import settings_of, with_recipe
from distdiff.diffusion.processes import PROCESSES, Affine, Flow
from distdiff.errors import DistdiffError
from distdiff.methods.registry import KINDS, family_of
from distdiff.settings import Settings, flatten


def check_names(config: Config) -> None:
    """Every part that the config names must be registered."""
    settings = settings_of(config)
    for table in KINDS.values():
        if name := settings[table.setting]:
            table[name]


def _needs(config: Config) -> dict[str, Settings]:
    """The settings that each choice allows no other value of."""
    diffusion, family = config.diffusion, family_of(config)
    process = family.method.process_type or PROCESSES[diffusion.process]
    # Preconditioning and the quantile head both correct an estimate of the clean future.
    plain: Settings = {"model.precondition": False}
    plain |= {"model.quantile_head": False} if config.model.network in (None, "patch") else {}
    needs = {f"model.network={config.model.network}": family.method.recipe_type.requires}
    if issubclass(process, Flow):
        needs["diffusion.process=flow, which has no schedule,"] = {"diffusion.schedule": "linear"}
    if family.method.process_type:
        cause = f"model.network={config.model.network}, which has its own process,"
        own = {"process": "vp", "prediction": "clean", "method": "ddim", "eta": 1.0}
        needs[cause] = flatten(own, "diffusion.")
    elif not issubclass(process, Affine):
        cause = f"diffusion.process={diffusion.process}, which has its own target and step,"
        needs[cause] = {"diffusion.prediction": "clean", "diffusion.method": "ddim"} | plain
    elif diffusion.prediction != "clean":
        needs[f"diffusion.prediction={diffusion.prediction}"] = plain
    return needs


def with_sampling(config: Config, settings: Mapping[str, Any]) -> Config:
    """A stored model's config with the user's settings, which must suit its parts."""
    check_names(config := changed(config, settings))
    evaluation, steps = config.evaluation, config.diffusion.steps
    for cause, needed in _needs(config).items():
        _require(config, cause, {key: value for key, value in needed.items() if key in settings})
    if (evaluation.stop or 0) > steps:
        raise DistdiffError(f"evaluation.stop must be at most the model's {steps} diffusion steps.")
    return config


def _require(config: Config, cause: str, needed: Settings) -> None:
    settings = settings_of(config)
    if wrong := [key for key, value in needed.items() if settings[key] != value]:
        raise DistdiffError(
            f"{cause} does not go with {wrong[0]}={settings[wrong[0]]}. Leave one of them out."
        )


def with_parts(config: Config) -> Config:
    """Add the network's defaults and all that its parts need. Both must agree with the user's."""
    defaults = family_of(config).defaults
    # A preset's one-call forecast was chosen for the paper's network and parts. It relies on many
    # timesteps of pure noise, and on a clean output there.
    own = config.model.network not in (None, "patch")
    config = with_recipe(config, ({"model.quantiles": "auto"} if own else {}) | defaults)
    check_names(config)
    diffusion = config.diffusion
    if not own and (diffusion.process, diffusion.prediction) != ("vp", "clean"):
        config = with_recipe(config, {"model.quantiles": "auto", "model.quantile_head": False})
    for cause, needed in _needs(config).items():
        config = with_recipe(config, {k: v for k, v in needed.items() if k not in defaults})
        _require(config, cause, needed)
    if diffusion.prediction == "noise" and config.model.quantiles == "direct":
        raise DistdiffError(
            "diffusion.prediction=noise does not go with model.quantiles=direct, as a prediction "
            "of pure noise says nothing of the future. Set model.quantiles=auto."
        )
    return config
