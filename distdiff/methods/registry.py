"""The networks known by name, and `register`, which adds a user's part of any kind."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from torch import nn

from distdiff.config import Config
from distdiff.config.catalogue import PRIOR_NETWORK
from distdiff.config.loading import check_key
from distdiff.diffusion.losses import LOSSES
from distdiff.diffusion.processes import PROCESSES, Process
from distdiff.diffusion.samplers import SAMPLERS
from distdiff.diffusion.schedules import SCHEDULES
from distdiff.errors import DistdiffError, listing, unknown
from distdiff.methods.base import Method
from distdiff.methods.cndiff import CNDiff
from distdiff.methods.csdi import CSDI
from distdiff.methods.d3u import D3U
from distdiff.methods.denoiser import Denoiser, DenoiserMethod, JointDenoiser, JointDenoiserMethod
from distdiff.methods.flow import FlowMethod, FlowRecipe, MixingFlowMethod
from distdiff.methods.nsdiff import NsDiff
from distdiff.methods.paper import PaperMethod
from distdiff.methods.recipe import Recipe
from distdiff.methods.tmdm import TMDM
from distdiff.named import Named, application
from distdiff.settings import Settings, flatten

Part = TypeVar("Part", bound=Callable[..., Any])


class Family(NamedTuple):
    """A kind of network."""

    source: type[nn.Module] | str
    """Its class, or the name under which the application has that."""
    defaults: Settings = {}
    """They override the preset, but none of the user's settings."""

    @property
    def network(self) -> type[nn.Module]:
        return application(self.source) if isinstance(self.source, str) else self.source

    @property
    def method(self) -> type[Method]:
        """The class itself, or the method that holds a plain network of this class."""
        if issubclass(self.network, Method):
            return self.network
        return JointDenoiserMethod if issubclass(self.network, JointDenoiser) else DenoiserMethod


NETWORKS = Named(
    "model.network",
    {
        "patch": Family(PaperMethod),
        "prior": Family("prior.first:FirstPretrained"),
        PRIOR_NETWORK: Family("prior.network:Prior"),
        "flow": Family(FlowMethod, FlowRecipe.requires),
        "flow-mixing": Family(MixingFlowMethod, FlowRecipe.requires),
        "csdi": Family(CSDI),
        "tmdm": Family(TMDM),
        "d3u": Family(D3U),
        "nsdiff": Family(NsDiff),
        "cndiff": Family(CNDiff),
    },
)
KINDS: dict[str, Named[Any]] = {
    "network": NETWORKS,
    "process": PROCESSES,
    "schedule": SCHEDULES,
    "sampler": SAMPLERS,
    "loss": LOSSES,
}
_BASES: dict[str, tuple[type, ...]] = {
    "network": (Denoiser, JointDenoiser, Method),
    "process": (Process,),
}


def register(
    name: str, *, kind: str = "network", defaults: Mapping[str, Any] | None = None
) -> Callable[[Part], Part]:
    """A decorator that lets a setting choose your class or function by name.

    An argument of a network's `__init__` that has a default is its own setting,
    `model.options.ARGUMENT`. One without is filled by name: `context`, `horizon`, `series`,
    `config`, or any `model.*` setting.

    Args:
        name: What configs and stored models call the part. A network may replace a built-in one.
        kind: `network` for `model.network`, `process` for `diffusion.process`, `schedule` for
            `diffusion.schedule`, `sampler` for `diffusion.method`, or `loss` for `training.loss`.
        defaults: Settings that a network brings with it, as in `{"diffusion.prediction": "noise"}`.
            They override the preset, and the user's settings override them.
    """
    if kind not in KINDS:
        raise unknown("kind of part", kind, KINDS)
    table, bases, own = KINDS[kind], _BASES.get(kind), flatten(defaults or {})
    # Weights show which network they belong to, but nothing would show which `linear` was meant.
    if not isinstance(name, str) or (name in table.built_in and table is not NETWORKS):
        taken = listing(table.built_in)
        raise DistdiffError(f"Give register a name other than {taken}, in brackets.")
    if own and table is not NETWORKS:
        raise DistdiffError(f"Only a network has defaults, and {name!r} is a {kind}.")
    for key in own:
        check_key(key)

    def add(part: Any) -> Any:
        if bases and not (isinstance(part, type) and issubclass(part, bases)):
            names = " or ".join(base.__name__ for base in bases)
            raise DistdiffError(f"The {kind} {name!r} must be a subclass of distdiff's {names}.")
        if not callable(part):
            raise DistdiffError(f"The {kind} {name!r} must be a function.")
        table.plugged_in[name] = Family(part, own) if table is NETWORKS else part
        return part

    return add


def all_built_in() -> bool:
    """Whether no part of a user's has been registered."""
    return not any(table.plugged_in for table in KINDS.values())


def family_of(config: Config) -> Family:
    return NETWORKS[config.model.network or "patch"]


def recipe_of(config: Config) -> Recipe:
    """Give the recipe of a method that has not been built yet."""
    return family_of(config).method.recipe_type(config)
