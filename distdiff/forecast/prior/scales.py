"""A context without its seasons, seen at every scale: in blocks of 1, 2, 4, ... steps.

A forecast of lead h is much like one of the next block of h steps. So each scale is described in
its own units, and one small network reads them all.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.data.batch import History
from distdiff.forecast.prior.levels import Trend, newest_first
from distdiff.networks.constants import constant, numbers
from distdiff.networks.layers import asinh

SIZES = tuple(2**scale for scale in range(9))  # steps in a block
_BLOCKS, _RECENT = 64, 12  # per scale, and of them in its line
_CURVES = 3  # the finest scales, whose growth is also continued as a rate
_TREND_LIFE = 4  # a line flattens after about this many times the steps that it was fitted to
_SAMPLE = 96  # values that quantiles are taken from
_SHARES = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)
_LIMIT, _TINY = 1e4, 1e-3
PER_SCALE = 16 + _RECENT - 1
FEATURES = 2 * len(_SHARES) + 1
FORECASTS = len(SIZES) + _CURVES + 3


class Scales(NamedTuple):
    """All in the units of a `Trend`, and measured from its anchor."""

    each: Tensor  # [rows, scales, PER_SCALE]
    features: Tensor  # [rows, FEATURES]
    forecasts: Tensor  # [rows, horizon, FORECASTS] lines, curves and medians
    slopes: Tensor  # [rows, scales] of the lines, per step


@constant
def _edges(length: int, device: torch.device) -> Tensor:
    """[scales · (1 + blocks)] the ages at which blocks begin."""
    edges = numbers(SIZES, device)[:, None] * torch.arange(_BLOCKS + 1, device=device)
    return edges.clamp(max=length).flatten()


@constant
def _trends(horizon: int, device: torch.device) -> Tensor:
    """[horizon, scales] the steps for which each scale's line has gone on at each lead."""
    life = _TREND_LIFE * _RECENT * numbers(SIZES, device)
    return life * (torch.arange(1.0, horizon + 1, device=device)[:, None] / life).tanh()


def _blocks(z: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """[rows, scales, blocks] means, newest first, and 1 for those that are at least half seen."""
    sums = F.pad(torch.stack([z, seen]).cumsum(2), (1, 0))
    sums = sums.index_select(2, _edges(z.shape[1], z.device)).unflatten(2, (len(SIZES), -1))
    sums, counts = sums.diff(dim=3)
    present = (2 * counts >= numbers(SIZES, z.device)[:, None]).float()
    return sums / counts.clamp(min=1) * present, present


def _mean(values: Tensor, present: Tensor) -> Tensor:
    return values.sum(2, keepdim=True) / present.sum(2, keepdim=True).clamp(min=1)


def _line(blocks: Tensor, present: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Fit a line by least squares.

    Returns the blocks' mean, their mean age, the rise per block, and the misses.
    """
    ages = torch.arange(blocks.shape[2], device=blocks.device) * present
    mean, age = _mean(blocks, present), _mean(ages, present)
    ages = (ages - age) * present
    rise = -(blocks * ages).sum(2, keepdim=True) / (ages.square().sum(2, keepdim=True) + 0.1)
    return mean, age, rise, ((blocks - mean) * present + rise * ages).detach()


@torch.no_grad()
def _describe(blocks: Tensor, present: Tensor, misses: Tensor, rise: Tensor) -> Tensor:
    """How far a scale moves, and whether its moves go on, turn back, or lean to one side."""
    linked = present[..., 1:] * present[..., :-1]
    change = (blocks[..., :-1] - blocks[..., 1:]) * linked
    unit = _mean(change.abs(), linked) + _TINY
    change = change / unit
    drift = _mean(change, linked)
    rest = (change - drift) * linked
    energy = (squares := rest.square()).sum(2, keepdim=True) + _TINY
    mean, _, long_rise, long_misses = _line(blocks, present)
    sizes = [
        _mean(rest.abs(), linked),
        _mean(squares, linked).sqrt(),
        *(_mean(change[..., :n].abs(), linked[..., :n]) for n in (4, 16)),
        _mean(misses.abs(), present[..., :_RECENT]) / unit,
        _mean(long_misses.abs(), present) / unit,
    ]
    others = [
        *((rest[..., lag:] * rest[..., :-lag]).sum(2, keepdim=True) / energy * 2 for lag in (1, 2)),
        (rest * rest.abs()).sum(2, keepdim=True) / energy,
        2 * drift,
        _mean(change.sign(), linked),
        unit.log() / 2,
        linked.sum(2, keepdim=True).log1p() / 2,
    ]
    signed = torch.cat([rise, long_rise, (blocks[..., :1] - mean) / 2], 2) / unit
    signed = asinh(torch.cat([signed, change[..., : _RECENT - 1] / 2], 2))
    described = torch.cat([(torch.cat(sizes, 2) + 0.02).log() / 2, *others, signed], 2)
    return described * linked.amax(2, keepdim=True)


@torch.no_grad()
def _quantiles(z: Tensor, seen: Tensor) -> Tensor:
    """[rows, 3, shares] of the last 12 values, the last 96, and 96 spread over all of them."""
    places = torch.arange(_SAMPLE, device=z.device)
    span = (seen * torch.arange(1, z.shape[1] + 1, device=z.device)).amax(1, keepdim=True)
    spread = (places * 0.6180339887 % 1 * span).long()  # at no regular distance
    values = z.masked_fill(seen == 0, _LIMIT)
    latest = values[:, :_SAMPLE]
    samples = [latest.masked_fill(places >= _RECENT, _LIMIT), latest, values.gather(1, spread)]
    ordered = torch.stack(samples, 1).sort(2).values
    count = (ordered < _LIMIT).sum(2, keepdim=True)
    ranks = (count - 1).clamp(min=0) * numbers(_SHARES, z.device)
    return ordered.gather(2, ranks.round().long()) * (count > 0)


def read_scales(adjusted: Tensor, level: Trend, history: History) -> Scales:
    length = max(adjusted.shape[1], _SAMPLE)
    seen = (newest_first(history.context, length) * 0 + 1).nan_to_num()
    z = (newest_first(adjusted, length).nan_to_num() - level.anchor) * (seen / level.step)
    z = z.clamp(1 - _LIMIT, _LIMIT - 1)
    blocks, present = _blocks(z, seen)
    mean, age, rise, misses = _line(blocks[..., :_RECENT], present[..., :_RECENT])

    sizes, trends = numbers(SIZES, z.device), _trends(history.horizon, z.device)
    slopes = rise[..., 0] / sizes
    onward = (age[..., 0] * sizes + (sizes - 1) / 2)[:, None] + trends  # from the line's middle
    lines = mean.mT + slopes[:, None] * onward
    # A positive series may grow or fade by a rate. Its mean lies above its middle by sinh(x) / x.
    height = ((level.anchor - history.zero) / level.step)[..., None].detach()
    above = (mean.mT[..., :_CURVES] + height).clamp(min=1)
    rate = (slopes[:, None, :_CURVES] / above).clamp(-0.25, 0.25) * (height > 1)
    bend = (rate * age.mT[..., :_CURVES] * sizes[:_CURVES]).square() / 6
    growth = (rate * onward[..., :_CURVES] - bend).clamp(max=3).expm1()
    curves = mean.mT[..., :_CURVES] + above * growth

    quantiles = _quantiles(z, seen)
    medians = quantiles[:, None, :, len(_SHARES) // 2].expand(-1, history.horizon, -1)
    features = [asinh(quantiles[:, 1:].flatten(1) / 2) / 2, seen.sum(1, keepdim=True).log1p() / 4]
    return Scales(
        _describe(blocks, present, misses, rise),
        torch.cat(features, 1),
        torch.cat([lines, curves, medians], 2),
        slopes,
    )
