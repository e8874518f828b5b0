"""The networks known by name, and how one is built from a config."""

import inspect
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import torch
from pydantic import TypeAdapter, ValidationError

from distdiff.config import Config
from distdiff.config.loading import OPTIONS
from distdiff.errors import DistdiffError, cli_or_python, listing, unknown
from distdiff.models.covariates import CovariateEncoder
from distdiff.models.denoiser import Denoiser
from distdiff.models.patch.network import PatchDenoiser
from distdiff.models.prior.first import FirstPrior
from distdiff.models.prior.second import SecondPrior

Family = TypeVar("Family", bound=type[Denoiser])
BUILT_IN: dict[str, type[Denoiser]] = {
    "patch": PatchDenoiser,
    "prior": FirstPrior,
    "prior-2": SecondPrior,
}
PLUGGED_IN: dict[str, type[Denoiser]] = {}
_PLAIN = bool, int, float, str, tuple, list, type(None)
_GLOBAL_GENERATOR = threading.Lock()  # torch's layers draw their first weights from it


def register(name: str) -> Callable[[Family], Family]:
    """A decorator that lets `model.network=NAME` choose a subclass of `Denoiser`.

    An argument of its `__init__` that has a default is its own setting, `model.options.ARGUMENT`.
    One without is filled by name: `context`, `horizon`, or any `model.*` setting.

    Args:
        name: What configs and stored models call the network.
    """
    if not isinstance(name, str) or name in BUILT_IN:
        raise DistdiffError(f"Give register a name other than {listing(BUILT_IN)}, in brackets.")

    def add(family: Family) -> Family:
        if not (isinstance(family, type) and issubclass(family, Denoiser)):
            raise DistdiffError(f"The network {name!r} must be a subclass of distdiff.Denoiser.")
        PLUGGED_IN[name] = family
        return family

    return add


def family_of(config: Config) -> type[Denoiser]:
    families, name = BUILT_IN | PLUGGED_IN, config.model.network or "patch"
    if name not in families:
        remedy = cli_or_python("Add --plugin FILE, with the file", "First import the module")
        raise DistdiffError(
            f"The network {name!r} is not among {listing(families)}, so its plugin is missing. "
            f"{remedy} that registers it."
        )
    return families[name]


def arguments_of(config: Config) -> list[inspect.Parameter]:
    family = family_of(config)
    signature = inspect.signature(family)
    with suppress(NameError):  # annotations that are text may name what was never imported
        signature = inspect.signature(family, eval_str=True)
    return [
        p for p in signature.parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def options_of(config: Config) -> dict[str, Any]:
    """The network's own settings: the config's or else the defaults, of their annotated types."""
    own = {p.name: p for p in arguments_of(config) if isinstance(p.default, _PLAIN)}
    options = {name: parameter.default for name, parameter in own.items()}
    for name, value in config.model.options.items():
        if name not in own:
            raise unknown(f"option of the network {config.model.network}", name, own or ["none"])
        kind = own[name].annotation
        typed = kind is not inspect.Parameter.empty and not isinstance(kind, str)
        try:
            options[name] = TypeAdapter(kind).validate_python(value) if typed else value
        except ValidationError as error:
            rule = error.errors()[0]["msg"].replace("Input should", "it must")
            raise DistdiffError(f"{OPTIONS}{name} cannot be {value!r}: {rule}.") from None
    return options


def build_network(
    config: Config, series: int, season: int, covariates: tuple[int, int] = (0, 0)
) -> Denoiser:
    """A fresh network whose weights depend on the seed alone; global random state is untouched.

    `covariates` is how many numbers a step has that are known ahead, and how many that are not.
    """
    family, arguments = family_of(config), options_of(config)
    known = {"context": config.data.context, "horizon": config.data.horizon, **dict(config.model)}
    known |= {"config": config, "series": series, "season": season}
    for name in (p.name for p in arguments_of(config) if p.default is p.empty):
        if name not in known:
            raise DistdiffError(
                f"{family.__name__}.__init__ takes {name!r}, which is not context, horizon or a "
                f"model setting. Give it a default, and it becomes {OPTIONS}{name}."
            )
        arguments[name] = known[name]
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.training.seed)
        network = family(**arguments)
        network.config = config
        if any(covariates):
            network.covariates = CovariateEncoder(covariates, config, season, series, network)
    return network
