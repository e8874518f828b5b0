"""Correct the network's quantiles on validation data, and read off any level."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from distdiff.models.quantiles import LEVELS, LOW, MEDIAN, NORMAL_SCORES, deviation_of

_OUTWARDS = np.sign(NORMAL_SCORES)
_PRIOR_OUTCOMES = 20
_LEAST_VALUES = 400  # per group of leads
_GROWTH, _LAST_GROWTH = 1.4, 1.15  # least ratio of a group's ends; the last may be shorter
_STRETCH_OUTCOMES, _STRETCH_HORIZONS, _MOST_STRETCHES = 40, 2, 4


def _unit(offsets: Tensor) -> Tensor:
    return deviation_of(offsets).clamp(min=1e-8)[..., None]


def on_floor(offsets: Tensor) -> Tensor:
    """Where at least 10% of the probability is at the lowest value, which no widening can mend."""
    return offsets[..., 0] == offsets[..., LOW]


def corrected(offsets: Tensor, corrections: Tensor) -> Tensor:
    """q + correction · unit for [horizon, levels] corrections, kept in order from the median."""
    leads = torch.arange(offsets.shape[-2], device=offsets.device).clamp(max=len(corrections) - 1)
    unit = _unit(offsets) * ~on_floor(offsets)[..., None]
    levels = list(torch.addcmul(offsets, unit, corrections.to(offsets.device)[leads]).unbind(-1))
    for step in range(1, MEDIAN + 1):
        levels[MEDIAN + step] = levels[MEDIAN + step].maximum(levels[MEDIAN + step - 1])
        levels[MEDIAN - step] = levels[MEDIAN - step].minimum(levels[MEDIAN - step + 1])
    return torch.stack(levels, dim=-1)


def at_scores(quantiles: Tensor, scores: Tensor) -> Tensor:
    """Values at [..., n] normal scores, on straight lines through the [..., levels] quantiles.

    That is exact for a normal law, and continues the outermost segment into each tail.
    """
    grid = quantiles.new_tensor(NORMAL_SCORES)
    right = torch.searchsorted(grid, scores.contiguous()).clamp(1, len(grid) - 1)
    share = (scores - grid[right - 1]) / (grid[right] - grid[right - 1])
    return quantiles.gather(-1, right - 1).lerp(quantiles.gather(-1, right), share)


def at_levels(quantiles: Tensor, levels: Sequence[float]) -> Tensor:
    """Quantiles at levels that all rows share, as one matrix product."""
    scores = torch.special.ndtri(torch.tensor(levels, dtype=torch.float64)).to(quantiles)
    basis = torch.eye(len(LEVELS), device=quantiles.device, dtype=quantiles.dtype)
    return quantiles @ at_scores(basis, scores.expand(len(LEVELS), -1))


def mean_of(quantiles: Tensor) -> Tensor:
    """The mean of the distribution through [..., levels] quantiles."""
    levels = (np.arange(1000) + 0.5) / 1000
    return quantiles @ at_levels(torch.eye(len(LEVELS)), levels.tolist()).mean(1).to(quantiles)


def scores_of(quantiles: Tensor, values: Tensor) -> Tensor:
    """The inverse of `at_scores` for one value per set of quantiles: within ±3, NaN on a floor."""
    grid = quantiles.new_tensor(NORMAL_SCORES)
    right = (quantiles < values[..., None]).sum(-1, keepdim=True).clamp(1, len(grid) - 1)
    low, high = quantiles.gather(-1, right - 1), quantiles.gather(-1, right)
    share = (values[..., None] - low) / (high - low).clamp(min=1e-12)
    scores = grid[right - 1].lerp(grid[right], share)[..., 0].clamp(-3, 3)
    return scores.masked_fill(on_floor(quantiles), torch.nan)


def _lead_groups(counts: np.ndarray) -> list[slice]:
    """Neighbouring leads, in groups that grow with the lead and hold enough values."""
    edges = [0]
    for end in range(1, len(counts)):
        enough = min(counts[edges[-1] : end].sum(), counts[end:].sum()) >= _LEAST_VALUES
        if enough and _GROWTH * edges[-1] <= end <= len(counts) / _LAST_GROWTH:
            edges.append(end)
    return [slice(*pair) for pair in pairwise([*edges, len(counts)])]


def _agreed(estimates: Sequence[np.ndarray]) -> np.ndarray:
    """As much as every estimate calls for: the smallest, or zero where their signs differ."""
    return np.clip(0, np.min(estimates, axis=0), np.max(estimates, axis=0))


def _shift(misses: np.ndarray) -> np.ndarray:
    """The shift that both ends of each central interval call for, from [levels, values].

    With e_τ the τ-quantile of y - q_τ, it is (e_τ + e_(1-τ)) / 2.
    """
    ends = np.array([np.quantile(row, level) for row, level in zip(misses, LEVELS, strict=True)])
    return (ends + ends[::-1]) / 2


def _widening(misses: np.ndarray) -> np.ndarray:
    """Conformalised quantile regression: widen each interval until it holds its share.

    Both ends of [q_τ, q_(1-τ)] move out by the (1 - 2τ)-quantile of max(q_τ - y, y - q_(1-τ)).
    """
    widening = np.zeros(len(LEVELS))
    for low, level in enumerate(LEVELS[:MEDIAN]):
        widening[-1 - low] = np.quantile(np.maximum(-misses[low], misses[-1 - low]), 1 - 2 * level)
        widening[low] = -widening[-1 - low]
    return widening


def _fit_group(misses: np.ndarray, progress: np.ndarray, stretches: int) -> np.ndarray:
    """Corrections from [levels, values] of outcome minus quantile.

    correction = agreed(each stretch's shift) + w + agreed(each stretch's widening - w), where w is
    the widening on training rows.
    """
    masks = (np.floor(progress * stretches) == index for index in range(stretches))
    parts, training = [mask for mask in masks if mask.sum() >= _LEAST_VALUES // 4], progress < 0
    if len(parts) < 2 or not training.any():
        both = [_widening(misses[:, mask]) for mask in (training, ~training) if mask.any()]
        return _OUTWARDS * np.max(_OUTWARDS * both, axis=0)
    # A shift is often one period's trend, and a poor width one season's.
    shift = _agreed([_shift(misses[:, mask]) for mask in parts])
    misses = misses - shift[:, None]
    usual = _widening(misses[:, training])
    return shift + usual + _agreed([_widening(misses[:, mask]) - usual for mask in parts])


def _fit_lightly_tuned(misses: np.ndarray, progress: np.ndarray) -> np.ndarray:
    """The mean widening of training and validation rows: a tuned prior overfits little."""
    parts = [mask for mask in (progress < 0, progress >= 0) if mask.any()]
    return np.mean([_widening(misses[:, mask]) for mask in parts], axis=0)


def _stretches(spans: np.ndarray) -> int:
    """Series may move together, so each stretch needs time of its own as well as outcomes."""
    allowed = min(spans.sum() // _STRETCH_OUTCOMES, spans.max() // _STRETCH_HORIZONS)
    return int(np.clip(allowed, 1, _MOST_STRETCHES))


def fit_corrections(
    offsets: Tensor,
    residual: Tensor,
    progress: Tensor,
    spans: np.ndarray,
    *,
    pretrained: bool = False,
    map_groups: Callable = map,
) -> Tensor:
    """[horizon, levels] corrections, in units of each forecast's own spread.

    `residual` is [rows, horizon] outcome minus centre, NaN where unknown. `progress` is each row's
    place in the validation period, in [0, 1), or negative for a training row. `spans` is each
    series' length of that period, in horizons.

    Training residuals span many seasons but flatter the model; validation residuals are honest but
    may be one odd season's. So the first set the width, plus whatever every stretch of the second
    adds. Where the period is too short to cut into stretches, the wider of the two sets it.

    `map_groups` maps a function over the groups of leads, and may share them among ranks.
    """
    shapes = offsets / _unit(offsets)
    misses = (residual[..., None] / _unit(offsets) - shapes).numpy()
    known = ~np.isnan(misses[..., 0]) & ~on_floor(offsets).numpy()
    places = np.broadcast_to(progress.numpy()[:, None], known.shape)
    held_out = known & (places >= 0)
    if not held_out.any():
        return torch.zeros(misses.shape[1:])
    groups, stretches = _lead_groups(held_out.sum(0)), _stretches(spans)

    def fit(leads: slice) -> np.ndarray:
        kept = known[:, leads]
        own, at = misses[:, leads][kept].T.copy(), places[:, leads][kept]
        return _fit_lightly_tuned(own, at) if pretrained else _fit_group(own, at, stretches)

    fitted = list(map_groups(fit, groups))
    leads, centres = np.arange(known.shape[1]), [(g.start + g.stop - 1) / 2 for g in groups]
    by_level = [np.interp(leads, centres, level) for level in np.transpose(fitted)]
    corrections = torch.tensor(np.transpose(by_level), dtype=torch.float32)
    if pretrained:  # its own intervals are sound, so few outcomes should hardly move them
        return corrections * float(spans.sum() / (spans.sum() + _PRIOR_OUTCOMES))
    # A level and a spread estimated from few outcomes are themselves uncertain.
    typical = shapes.mean(0) + corrections
    margin = math.sqrt(1 + 2 / spans.sum()) - 1
    return corrections + (typical - typical[:, MEDIAN, None]) * margin
