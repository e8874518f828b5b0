"""Catch the mistakes in a user's method that would otherwise give wrong forecasts in silence."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from distdiff.data.batch import Batch
from distdiff.errors import DistdiffError, unknown
from distdiff.methods.base import Method
from distdiff.methods.building import build_method
from distdiff.methods.cost import flops_of, made_up_batch
from distdiff.methods.registry import NETWORKS
from distdiff.methods.weights import copy_of
from distdiff.runtime.keyed import global_seed

if TYPE_CHECKING:
    from distdiff.data.dataset import Dataset

_NUDGE = 0.05  # of the weights that start at zero, which would hide whole branches
_WINDOWS = 3


def _check_stages(method: Method, name: str) -> None:
    if not method.stages[-1].denoises or min(stage.share for stage in method.stages) <= 0:
        raise DistdiffError(
            f"Every stage of the network {name!r} needs a share above 0, and the last must denoise."
        )
    parts = [part for part, _ in (*method.named_modules(), *method.named_parameters()) if part]
    for trained in (one for stage in method.stages for one in stage.trains or ()):
        if trained not in parts:
            raise unknown(f"attribute in a stage of {name}", trained, parts)


def _estimate(method: Method, batch: Batch, t: Tensor) -> Tensor:
    """Each call gets the same random numbers, for networks that draw some in evaluation too."""
    with global_seed(0):
        condition, level = method.conditioned(batch.history), method.process.level(t)
        noisy = batch.target[:, None]
        output = method.denoise(noisy, level, condition)
        estimate = method.process.estimate(noisy, output, level, condition)
    shapes = {"location": condition.location.shape, "scale": condition.scale.shape}
    for part, shape in shapes.items():
        if shape not in (batch.target.shape, (len(noisy), 1)):
            raise DistdiffError(
                f"The {part} of {type(method).__name__}.condition is {list(shape)}, but must be "
                f"[rows, 1] or [rows, horizon] = {list(batch.target.shape)}."
            )
    if estimate.shape != noisy.shape:
        raise DistdiffError(
            f"{type(method).__name__}.denoise returned {list(estimate.shape)}, but must return the "
            f"shape of its noisy input, [rows, samples, horizon] = {list(noisy.shape)}."
        )
    return condition.restore(estimate)


@torch.no_grad()
def _check_independence(method: Method, name: str) -> None:
    """Change all but the middle window of a batch, and see whether its estimate moves."""
    probe = copy_of(method).cpu().eval()
    with global_seed(0):
        for weight in probe.parameters():
            if weight.requires_grad:
                weight.add_(_NUDGE * torch.randn_like(weight) * (weight == 0))
    batch = made_up_batch(probe, _WINDOWS)
    own = batch.key // probe.rows_per_window == _WINDOWS // 2
    other = batch.with_history(context=batch.context.where(own[:, None], batch.context.square()))
    other = other._replace(target=batch.target.where(own[:, None], 1 - batch.target))
    t = torch.full_like(batch.key, max(probe.config.diffusion.steps // 10, 1))
    first, second = (_estimate(probe, one, t)[own] for one in (batch, other))
    if not torch.allclose(first, second, rtol=1e-5, atol=1e-6, equal_nan=True):
        remedy = (
            "Only the series of one window may be mixed."
            if method.mixes_series
            else "To mix series, subclass distdiff.JointDenoiser, or set mixes_series in a Method."
        )
        raise DistdiffError(
            f"The network {name!r} lets one {'window' if method.mixes_series else 'row'} of a "
            f"batch depend on the others, but in sampling those are copies of it. {remedy} If "
            "it uses torch's attention or recurrent layers, they need batch_first=True."
        )


def check_method(method: Method) -> None:
    """Check a user's method before it is trained. A stored model is opened as it is."""
    name = str(method.config.model.network)
    _check_stages(method, name)
    flops_of(method)  # its first call shows a wrong shape on the smallest input
    _check_independence(method, name)


def method_for(dataset: "Dataset") -> Method:
    """Build a fresh method. A user's own is checked for the mistakes that would go unnoticed."""
    config, panel = dataset.config, dataset.panel
    method = build_method(config, len(panel), panel.calendar.season, dataset.encoding.widths)
    if config.model.network in NETWORKS.plugged_in:
        check_method(method)
    return method
