"""Forecasts of any length from a network that forecasts a fixed number of steps."""

from collections.abc import Sequence

import torch
from einops import rearrange, repeat
from torch import Tensor

from distdiff.data.batch import Batch
from distdiff.model.calibration.dependence import GaussianCopula
from distdiff.model.marginals import Forecast, from_samples
from distdiff.model.model import Model
from distdiff.model.paths import draw_paths, draw_scores, values_at

Copulas = tuple[GaussianCopula | None, GaussianCopula | None]


def stretch(batch: Batch, context: Tensor, start: int, steps: int) -> Batch:
    """The forecast of `steps` leads from lead `start` on, given the context up to there."""
    history, length = batch.history, context.shape[1]
    origin = batch.context.shape[1] + start
    history = history.between(origin - length, origin + steps)
    ticks, moved = history.steps, history.steps[:, length]
    clock, target = history.clock + moved, batch.target[:, start : start + steps]
    history = history._replace(context=context, clock=clock, steps=ticks - moved[:, None])
    return batch._replace(history=history, target=target, key=batch.key + moved)


def rolled_paths(model: Model, batch: Batch, steps: int, copulas: Copulas) -> Tensor:
    """[rows, samples, horizon] paths, `steps` at a time. Each continues from its own past.

    The first stretch has the first copula, and all later ones the second.
    """
    length, samples = batch.context.shape[1], model.samples
    first = stretch(batch, batch.context, 0, steps)
    paths = draw_paths(model, first, copulas[0])
    # Each sample becomes a row of its own. Those of one window and sample stay together.
    regrouped = {"series": batch.history.rows_per_window, "sample": samples}
    rows = torch.arange(len(paths), device=paths.device)
    rows = repeat(rows, "(window series) -> (window sample series)", **regrouped)
    numbers = torch.arange(len(rows), device=rows.device) // batch.history.rows_per_window % samples
    copies = batch.map(lambda part: part[rows])
    copies = copies._replace(key=copies.key ^ numbers << 56)
    for start in range(steps, batch.history.horizon, steps):
        context = torch.cat([copies.context, paths[rows, numbers]], dim=1)[:, -length:]
        following = stretch(copies, context, start, steps)
        if model.sampler == "calibrated":
            scores = draw_scores(model, first, copulas[1], start)
            drawn = values_at(model, following, scores[rows, numbers, None])
        else:
            drawn = model.under(samples=1).reverse_paths(following)
        pattern = "(window sample series) 1 step -> (window series) sample step"
        paths = torch.cat([paths, rearrange(drawn, pattern, **regrouped)], dim=2)
    return paths


def continued(first: Forecast, paths: Tensor, levels: Sequence[float]) -> Forecast:
    """The forecast of the first stretch, and after it the one that is read off longer paths."""
    rest = from_samples(paths[..., first.mean.shape[1] :], levels)
    mean, samples, quantiles = (
        torch.cat(pair, dim=1) for pair in zip(first[:3], rest[:3], strict=True)
    )
    return Forecast(mean, samples, quantiles)
