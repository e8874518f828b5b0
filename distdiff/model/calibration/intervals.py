"""Correct the network's quantiles on validation data, and read off any level."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from distdiff.model.calibration.influence import NORMAL_SIZES, bounded
from distdiff.networks.quantiles import LEVELS, LOW, MEDIAN, NORMAL_SCORES, deviation_of

TAIL_LEVELS = (0.0001, 0.001, 0.004)
_OUTER = (*TAIL_LEVELS, *LEVELS, *(1 - level for level in reversed(TAIL_LEVELS)))
_OUTER_SCORES = tuple(map(NormalDist().inv_cdf, _OUTER))
_HALFWAY = [(low + high) / 2 for low, high in pairwise(NORMAL_SCORES)]
_SCORES = tuple(sorted([*_OUTER_SCORES, *_HALFWAY]))
KNOTS = tuple(map(NormalDist().cdf, _SCORES))
"""The levels of a whole distribution. The functions below also take those of `LEVELS` alone."""
_FLAT = 0.1  # of the next segment's slope
_WILDEST = 1e6  # of the normal scores
_LEAST_VALUES = 400  # per group of leads
_GROWTH, _LAST_GROWTH = 1.4, 1.15  # least ratio of a group's ends; the last may be shorter
_PART_OUTCOMES, _PART_HORIZONS, _MOST_PARTS = 40, 2, 4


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


def at_knots(quantiles: Tensor) -> Tensor:
    """[..., levels] quantiles with their tails -> those at `KNOTS`, halfway between them too.

    Sales that are mostly zero leave zero somewhere between two levels, and a straight line would
    overstate their mean. So after a flat stretch the curve follows its next segment backwards.
    """
    tail, widths = len(TAIL_LEVELS), quantiles.new_tensor(_OUTER_SCORES).diff()
    slopes = quantiles.diff(dim=-1) / widths
    before, own, after = (slopes[..., tail + k : k - tail] for k in (-1, 0, 1))
    low, high = quantiles[..., tail : -tail - 1], quantiles[..., tail + 1 : -tail]
    slope = after.maximum(own).where(before < _FLAT * own, own)
    halfway = (high - slope * widths[tail:-tail] / 2).maximum(low)
    inner = torch.stack([low, halfway], -1).flatten(-2)
    return torch.cat([quantiles[..., :tail], inner, quantiles[..., -tail - 1 :]], -1)


def scores_at_knots(quantiles: Tensor) -> Tensor:
    """[levels] the normal scores of [..., levels] quantiles."""
    return quantiles.new_tensor(NORMAL_SCORES if quantiles.shape[-1] == len(LEVELS) else _SCORES)


def median_of(quantiles: Tensor) -> Tensor:
    return quantiles[..., quantiles.shape[-1] // 2]


def at_scores(quantiles: Tensor, scores: Tensor) -> Tensor:
    """Values at [..., n] normal scores, on straight lines through the [..., levels] quantiles.

    That is exact for a normal law, and continues the outermost segment into each tail.
    """
    grid = scores_at_knots(quantiles)
    right = torch.searchsorted(grid, scores.contiguous()).clamp(1, len(grid) - 1)
    share = (scores - grid[right - 1]) / (grid[right] - grid[right - 1])
    return quantiles.gather(-1, right - 1).lerp(quantiles.gather(-1, right), share)


def at_levels(quantiles: Tensor, levels: Sequence[float]) -> Tensor:
    """Quantiles at levels that all rows share, as one matrix product."""
    scores = torch.special.ndtri(torch.tensor(levels, dtype=torch.float64)).to(quantiles)
    basis = torch.eye(quantiles.shape[-1], device=quantiles.device, dtype=quantiles.dtype)
    return quantiles @ at_scores(basis, scores.expand(len(basis), -1))


@cache
def _shares_of_mean(knots: int) -> tuple[float, ...]:
    levels = (np.arange(20_000) + 0.5) / 20_000
    return tuple(at_levels(torch.eye(knots, dtype=torch.float64), levels.tolist()).mean(1).tolist())


def mean_of(quantiles: Tensor) -> Tensor:
    """The mean of the distribution through [..., levels] quantiles."""
    return quantiles @ quantiles.new_tensor(_shares_of_mean(quantiles.shape[-1]))


def score_range(quantiles: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest normal score at which `at_scores` gives each value.

    They differ where quantiles coincide, as on a floor, and are infinite past such an end.
    """
    grid, ends = scores_at_knots(quantiles), []
    for below in (quantiles < values[..., None], quantiles <= values[..., None]):
        right = (count := below.sum(-1, keepdim=True)).clamp(1, len(grid) - 1)
        low, high = quantiles.gather(-1, right - 1), quantiles.gather(-1, right)
        outside = torch.where(count > 0, torch.inf, -torch.inf)
        share = ((values[..., None] - low) / (high - low)).where(high > low, outside)
        scores = grid[right - 1] + (grid[right] - grid[right - 1]) * share
        ends.append(scores[..., 0].masked_fill(values.isnan(), torch.nan))
    return ends[0], ends[1]


def scores_of(quantiles: Tensor, values: Tensor) -> Tensor:
    """The inverse of `at_scores`. A value that holds some probability stands in its middle."""
    least, most = score_range(quantiles, values)
    middle = torch.special.ndtri((torch.special.ndtr(least) + torch.special.ndtr(most)) / 2)
    return least.where(most - least < 1e-3, middle)


def _lead_groups(counts: np.ndarray) -> list[slice]:
    """Neighbouring leads, in groups that grow with the lead and hold enough values."""
    edges = [0]
    for end in range(1, len(counts)):
        enough = min(counts[edges[-1] : end].sum(), counts[end:].sum()) >= _LEAST_VALUES
        if enough and _GROWTH * edges[-1] <= end <= len(counts) / _LAST_GROWTH:
            edges.append(end)
    return [slice(*pair) for pair in pairwise([*edges, len(counts)])]


def _widening(misses: np.ndarray) -> np.ndarray:
    """Conformalised quantile regression: widen each interval until it holds its share.

    Both ends of [q_τ, q_(1-τ)] move out by the (1 - 2τ)-quantile of max(q_τ - y, y - q_(1-τ)).
    """
    widening = np.zeros(len(LEVELS))
    for low, level in enumerate(LEVELS[:MEDIAN]):
        widening[-1 - low] = np.quantile(np.maximum(-misses[low], misses[-1 - low]), 1 - 2 * level)
        widening[low] = -widening[-1 - low]
    return widening


def _fit_group(misses: np.ndarray, progress: np.ndarray, parts: int) -> np.ndarray:
    """Corrections from [levels, values] of outcome minus quantile."""
    masks = (np.floor(progress * parts) == index for index in range(parts))
    enough = [mask for mask in masks if mask.sum() >= _LEAST_VALUES // _MOST_PARTS]
    asked = np.array([_widening(misses[:, mask]) for mask in enough or [progress >= 0]])
    usual = _widening(misses[:, progress < 0]) if (progress < 0).any() else asked.mean(0)
    # All parts agree on the least of their differences, or on none where the signs differ.
    agreed = np.clip(usual, asked.min(0), asked.max(0)) - usual
    return usual + agreed * len(asked) / (len(asked) + 1)


def _without_dominance(
    offsets: Tensor, residual: Tensor, series: Tensor, *masks: np.ndarray
) -> Tensor:
    """[rows, horizon] residuals, with those under each mask `bounded` in turn."""
    if (series == series[0]).all():
        return residual
    scores = score_range(offsets, residual)[0].clamp(-_WILDEST, _WILDEST)
    kept, expected = scores.numpy().copy(), NORMAL_SIZES
    for mask in masks:
        owners = np.broadcast_to(series.numpy()[:, None], mask.shape)[mask]
        kept[mask], expected = bounded(kept[mask], owners, expected)
    moved = (torch.as_tensor(kept) - scores).abs() > 0
    return residual.masked_scatter(
        moved, at_scores(offsets[moved], torch.as_tensor(kept)[moved, None])
    )


def fit_corrections(
    offsets: Tensor,
    residual: Tensor,
    series: Tensor,
    progress: Tensor,
    spans: np.ndarray,
    map_groups: Callable = map,
) -> Tensor:
    """[horizon, levels] corrections, in units of each forecast's own spread.

    `residual` is [rows, horizon] outcome minus centre, NaN where unknown, and `series` the owner of
    each row. `progress` is each row's place in the validation period, in [0, 1), or negative for a
    training row. `spans` is each series' length of that period, in horizons. `map_groups` may share
    the work among ranks.

    Training residuals span many seasons but flatter the model; validation residuals are honest but
    may be one odd season's. So the first set the width, and the second move it as far as all parts
    of their period agree.
    """
    shapes = offsets / _unit(offsets)
    known = ~(residual.isnan() | on_floor(offsets)).numpy()
    places = np.broadcast_to(progress.numpy()[:, None], known.shape)
    held_out = known & (places >= 0)
    if not held_out.any():
        return torch.zeros(offsets.shape[1:])
    residual = _without_dominance(offsets, residual, series, known & ~held_out, held_out)
    misses = (residual[..., None] / _unit(offsets) - shapes).numpy()
    groups = _lead_groups(held_out.sum(0))
    # Series may move together, so each part needs time of its own as well as outcomes.
    parts = np.clip(
        min(spans.sum() // _PART_OUTCOMES, spans.max() // _PART_HORIZONS), 1, _MOST_PARTS
    )

    def fit(leads: slice) -> np.ndarray:
        kept = known[:, leads]
        return _fit_group(misses[:, leads][kept].T.copy(), places[:, leads][kept], int(parts))

    fitted = list(map_groups(fit, groups))
    leads, centres = np.arange(known.shape[1]), [(g.start + g.stop - 1) / 2 for g in groups]
    by_level = [np.interp(leads, centres, level) for level in np.transpose(fitted)]
    corrections = torch.tensor(np.transpose(by_level), dtype=torch.float32)
    # A level and a spread estimated from few outcomes are themselves uncertain.
    typical = shapes.masked_fill(on_floor(offsets)[..., None], torch.nan).nanmean(0).nan_to_num()
    typical = typical + corrections
    margin = math.sqrt(1 + 2 / spans.sum()) - 1
    return corrections + (typical - typical[:, MEDIAN, None]) * margin
