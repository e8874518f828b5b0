"""A history's covariates as [rows, n, steps] columns to regress on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.data.batch import History
from distdiff.data.outliers import VALUES_PER_OUTLIER, excess
from distdiff.forecast.effects.filters import TINY, less_profiles, level, mean, reach_of, whitened

_KINKS, _BEND = (-0.7, 0.7), 0.3  # deviations at which an effect may bend, and how readily
_MARGIN = 0.25  # of a column's range; beyond that, its effect grows no further
_STRAY = 3  # a cell so many ranges from the others is a mistake
_LONGEST_LAG, _CLEAR_LAG = 56, 5.0  # steps, and standard errors
_RARE = 0.3  # the greatest share of the steps that events may take
_AHEAD = 8  # an observed column must lead by more than one in so many parts of the horizon
PER_KNOWN = 3 + len(_KINKS)


class Columns(NamedTuple):
    plain: Tensor
    """NaN where an observed column has not come in yet."""
    known: Tensor
    """Each column whose future is given, once. A category says whether its level is unusual."""
    events: Tensor
    """Where one of those that is mostly at rest is not."""
    names: Tensor
    """Numbers for the holiday or the unusual level at each step, and 0 for none."""


def _standardised(columns: Tensor, seen: Tensor) -> Tensor:
    """Standardise columns by the context, and hold them near the range that it shows.

    A gap or a stray takes the mean.
    """
    context = seen.shape[2]
    past = columns[..., :context].where(seen > 0, torch.nan)
    rank = 1 + (~past.isnan()).sum(2, keepdim=True) // VALUES_PER_OUTLIER
    stray = excess(past, rank, 2 + context // VALUES_PER_OUTLIER) > _STRAY
    columns = columns.masked_fill(F.pad(stray, (0, columns.shape[2] - context)), torch.nan)

    known = seen * ~columns[..., :context].isnan()
    columns = (columns - mean(columns[..., :context].nan_to_num(), known)).nan_to_num()
    past = columns[..., :context] * known
    low, high = past.amin(2, keepdim=True), past.amax(2, keepdim=True)
    columns = columns.clamp(low - _MARGIN * (high - low), high + _MARGIN * (high - low))
    return columns * (high - low > 1e-5) / (mean(past.square(), known).sqrt() + TINY)


def _lagged(columns: Tensor, target: Tensor, seen: Tensor, seasons: tuple[float, ...]) -> Tensor:
    """Each column at the lag at which it clearly foretells the target, or zeros if at none."""
    context, steps = seen.shape[2], columns.shape[2]
    both = whitened(torch.cat([target, columns[..., :context]], 1), seen, seasons)
    size = 64 * math.ceil((context + _LONGEST_LAG + 1) / 64)
    spectra = torch.fft.rfft(F.normalize(both.diff(dim=2), dim=2), size)
    likeness = torch.fft.irfft(spectra[:, :1] * spectra[:, 1:].conj(), size)
    best, lag = likeness[..., 1 : _LONGEST_LAG + 1].abs().max(2, keepdim=True)
    places = torch.arange(steps, device=lag.device) - lag - 1
    clear = best * seen.sum(2, keepdim=True).sqrt() > _CLEAR_LAG
    return columns.gather(2, places.clamp(min=0)).where(clear & (places >= 0), 0.0)


def _unusual_levels(levels: Tensor, seen: Tensor) -> Tensor:
    """[rows, 1, steps] the number of a category's level, from the columns of all its levels."""
    on, unseen = levels > 0, (levels == 0).all(1, keepdim=True)
    counts = (on[..., : seen.shape[2]] * seen).sum(2, keepdim=True)
    # A column that only names its events has gaps as its usual level.
    usual = (counts == counts.amax(1, True)) & (counts > seen.sum(2, True) - counts.sum(1, True))
    numbers = torch.arange(1, levels.shape[1] + 1, device=levels.device)[:, None]
    return ((on & ~usual) * numbers).amax(1, keepdim=True) + unseen * (len(numbers) + 1)


def _by_role(history: History) -> dict[str, list[Tensor]]:
    """[rows, n, steps] each covariate: one column, or those of a category's levels."""
    found: dict[str, list[Tensor]] = {role: [] for role in ("known", "category", "observed")}
    if history.covariates is not None:
        roles = history.extras["roles"]
        starts = [i for i, role in enumerate(roles) if role != "level"]
        parts = history.covariates.mT.tensor_split(starts[1:], 1)
        for start, one in zip(starts, parts, strict=False):
            found.get(roles[start], []).append(one)
    if (borrowed := history.extras.get("borrowed")) is not None:
        found["known"].append(borrowed.mT[:, :1])
        found["observed"].append(borrowed.mT[:, 1:])
    return found


def columns_of(history: History, target: Tensor, seen: Tensor) -> Columns:
    seasons, context, roles = history.seasons, seen.shape[2], _by_role(history)
    known = seen.new_zeros(len(seen), 0, history.steps.shape[1])
    plain = [_standardised(history.extras["cycles"].mT, seen)] if "cycles" in history.extras else []
    names = [_unusual_levels(levels, seen) for levels in roles["category"]]
    if given := [*roles["known"], *((one > 0).float() for one in names)]:
        # As it is, bent, smoothed and late.
        known = _standardised(torch.cat(given, 1), seen)
        reach = max(int(min(seasons, default=0)) // 4, 1)
        varied = ((known > known.amin(2, True)) & (known < known.amax(2, True))).any(2, True)
        plain += [known, *(_BEND * varied * (known - kink).abs() for kink in _KINKS)]
        plain.append(level(known, torch.ones_like(known[:1, :1]), reach))
        plain.append(_lagged(known, target, seen, seasons))
    if roles["observed"]:  # only its news counts, as its level and seasons are the target's
        columns = _standardised(torch.cat(roles["observed"], 1), seen)[..., :context]
        news = less_profiles(columns - level(columns, seen, reach_of(seasons)), seen, history)
        news = F.pad(news, (0, history.horizon), value=torch.nan)
        news = _lagged(news, target, seen, seasons)
        # A column that is barely ahead would gain a few leads, and blur all the others.
        plain.append(news.where(~news[..., context + history.horizon // _AHEAD, None].isnan(), 0))
    if "holidays" in history.extras:  # the first column counts them
        names.append(history.extras["holidays"].mT * (roles["known"][0] > 0))
    events = known != known[..., :context].where(seen > 0, torch.nan).nanmedian(2, True).values
    events &= mean(events[..., :context].float(), seen) < _RARE
    return Columns(torch.cat(plain, 1), known, events, torch.cat([known[:, :0].long(), *names], 1))
