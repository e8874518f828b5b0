"""Build a method from a config, filling each constructor's arguments by their names."""

import inspect
from contextlib import suppress
from typing import Any

import torch
from pydantic import TypeAdapter, ValidationError
from torch import nn

from distdiff.config import Config
from distdiff.config.loading import OPTIONS
from distdiff.diffusion.processes import PROCESSES
from distdiff.errors import DistdiffError, listing, unknown
from distdiff.methods.base import Draw, Method
from distdiff.methods.cost import made_up_batch
from distdiff.methods.registry import family_of
from distdiff.networks.covariates import CovariateEncoder
from distdiff.runtime.keyed import global_seed

_PLAIN = bool, int, float, str, tuple, list, type(None)
_RESERVED = {*vars(Method), *Method.__annotations__} - {"config", "stages"}


def arguments_of(part: type) -> list[inspect.Parameter]:
    signature = inspect.signature(part)
    with suppress(NameError):  # annotations that are text may name what was never imported
        signature = inspect.signature(part, eval_str=True)
    return [
        p for p in signature.parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def options_of(config: Config) -> dict[str, Any]:
    """The network's own settings: the config's or else the defaults, of their annotated types."""
    arguments = arguments_of(family_of(config).network)
    own = {p.name: p for p in arguments if isinstance(p.default, _PLAIN)}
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


def _construct(part: type, known: dict[str, Any], options: dict[str, Any]) -> Any:
    required = [p.name for p in arguments_of(part) if p.default is p.empty]
    if missing := [name for name in required if name not in known]:
        raise DistdiffError(
            f"{part.__name__}.__init__ takes {missing[0]!r}, which is not context, horizon, "
            "series, config or a model setting. Give it a default; that of a network becomes "
            f"{OPTIONS}{missing[0]}."
        )
    return part(**options, **{name: known[name] for name in required})


def _lazy_weights(method: Method) -> list[str]:
    tensors = (*method.named_parameters(), *method.named_buffers())
    return [name for name, tensor in tensors if nn.parameter.is_lazy(tensor)]


@torch.no_grad()
def _materialise(method: Method) -> None:
    """Lazy layers take their shapes from a first call."""
    batch = made_up_batch(method.eval())
    level = method.process.level(torch.ones_like(batch.key))
    draw = Draw(level, batch.target[:, None], batch.key < 0, batch.key)
    for stage in method.stages:
        method.losses(batch, method.conditioned(batch.history), draw, stage)
    if unused := _lazy_weights(method.train()):
        raise DistdiffError(
            f"The lazy weights {listing(unused)} have no shape, as a call of the network does not "
            "reach their layer. Remove the layer, or give it a size."
        )


def build_method(
    config: Config, series: int, season: int, covariates: tuple[int, int] = (0, 0)
) -> Method:
    """A fresh method whose weights depend on the seed alone; global random state is untouched.

    `covariates` is how many numbers a step has that are known ahead, and how many that are not.
    """
    family = family_of(config)
    known = {"context": config.data.context, "horizon": config.data.horizon, **dict(config.model)}
    known |= {"config": config, "series": series, "season": season}
    with global_seed(config.training.seed):
        network = _construct(family.network, known, options_of(config))
        method = network if isinstance(network, Method) else family.method(network)
        if taken := _RESERVED & {*vars(method), *method._modules, *method._parameters}:
            raise DistdiffError(
                f"{type(method).__name__} has an attribute {min(taken)!r}, but distdiff.Method "
                "uses that name. Rename it."
            )
        method.config, method.stage, method.covariates = config, method.stages[-1], None
        method.rows_per_window = series if method.mixes_series else 1
        method.process = _construct(
            method.process_type or PROCESSES[config.diffusion.process], known, {}
        )
        if any(covariates):
            recipe = method.recipe
            method.covariates = CovariateEncoder(
                covariates, config, season, series, recipe.covariate_width, recipe.estimates_effects
            )
        if _lazy_weights(method):
            _materialise(method)
    return method
