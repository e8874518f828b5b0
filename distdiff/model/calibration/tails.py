"""The distribution beyond the outer quantiles, from each series' own errors within its context.

Both tails are generalised Pareto. Their length is the mean excess of the largest errors of a simple
forecast, shrunk towards a usual multiple of the gap between the model's outer quantiles.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.data.batch import History
from distdiff.model.calibration.intervals import TAIL_LEVELS
from distdiff.networks.constants import numbers
from distdiff.networks.quantiles import LEVELS, MEDIAN

_SHAPE = 0.1  # of the Pareto law; 0 is exponential, and a normal law's is a little below that
_USUAL_GAPS = 2.0  # from the 0.99 quantile to the 0.999, in gaps from 0.95 to 0.99; normal is 1.1
_USUAL_EVIDENCE = 4  # that figure counts as much as so many of the series' own largest errors
_FAR_GAPS = 6.0  # the same at a lead far less certain than the first, if the level may jump
_ALIKE = 1.25  # a lead's spread may be so many times the errors' own, and count as theirs
_LONGEST, _BODY = 3000, 256  # the steps that give the tails, and those that give the width
_REACHES = tuple(((LEVELS[0] / p) ** _SHAPE - 1) / (10**_SHAPE - 1) for p in TAIL_LEVELS)


def _errors(history: History) -> Tensor:
    """[rows, steps] of whichever errs least: the mean, or the median of the last three steps or
    cycles. A median lets a spike pass without spoiling the next forecasts."""
    context = history.context[:, -_LONGEST:]

    def at(lag: int) -> Tensor:
        a, b, c = (F.pad(context, (k * lag, 0), value=torch.nan)[:, : -k * lag] for k in (1, 2, 3))
        return context - a.minimum(b).maximum(a.maximum(b).minimum(c))

    best = context - context.nanmean(1, keepdim=True)
    for other in map(at, (1, *map(round, history.seasons[:1]))):
        best = other.where(other.abs().nanmean(1, True) < best.abs().nanmean(1, True), best)
    return best


def _jumpiness(errors: Tensor) -> Tensor:
    """[rows, 1] from 0, for many errors that look normal, to 1, for few or heavy-tailed ones."""
    squares = (errors - errors.nanmean(1, True)).square()
    excess_kurtosis = (squares / squares.nanmean(1, True)).square().nanmean(1, True) - 3
    standard_error = (24 / (~errors.isnan()).sum(1, keepdim=True)).sqrt()
    return (excess_kurtosis.relu() + standard_error).nan_to_num(1.0).clamp(max=1).square()


def _own_tails(errors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """[2, rows, 1] how far the errors' 0.001 and 0.999 quantiles lie from zero. Then [rows, 1]
    the width of their 90% interval, and how many errors each of those rests on."""
    count = ((~errors.isnan()).sum(1, keepdim=True) * LEVELS[0]).long()
    most = int(errors.shape[1] * LEVELS[0]) + 1
    largest = torch.stack([-errors, errors]).nan_to_num(-math.inf).topk(most).values
    threshold = largest.gather(2, count.expand(2, -1, -1)).nan_to_num(0, 0, 0)
    excess = (largest - threshold).relu()
    reach = math.log(10) * excess.sum(2, keepdim=True) / count.clamp(min=1)
    low, high = errors[:, -_BODY:].nanquantile(
        numbers((LEVELS[1], LEVELS[-2]), errors.device), 1, True
    )
    return threshold + reach, (high - low).nan_to_num(), count


def with_tails(quantiles: Tensor, history: History) -> Tensor:
    """[rows, horizon, levels] quantiles at `LEVELS` -> those and the tails' on either side."""
    errors = _errors(history)
    own, width, count = _own_tails(errors)
    spread = quantiles[..., -2] - quantiles[..., 1]
    # One step's errors say less of a lead that is much less certain, and shrink with a surer one.
    alike = (_ALIKE * width / spread).nan_to_num(1.0).clamp(max=1).square()
    own = own * (spread / width).nan_to_num(1.0).clamp(max=1)
    gaps = quantiles.diff(dim=2)[..., :: len(LEVELS) - 2].permute(2, 0, 1)
    inner = (
        (quantiles[..., :: len(LEVELS) - 1] - quantiles[..., MEDIAN, None]).abs().permute(2, 0, 1)
    )
    own = (own - inner).maximum(gaps / 2)
    near = (_ALIKE * spread[:, :1] / spread).nan_to_num(1.0).clamp(max=1).square()
    usual = gaps * (_USUAL_GAPS + (1 - near) * _jumpiness(errors) * (_FAR_GAPS - _USUAL_GAPS))
    reach = usual.lerp(own, alike * count / (count + _USUAL_EVIDENCE))
    fall, rise = reach[..., None] * numbers(_REACHES, quantiles.device)

    # The lower tail of a series that has always been positive approaches zero, and stays above it.
    height = quantiles[..., :1] - history.zero[..., None]
    positive = ~(history.context <= history.zero).any(1)[:, None, None] & (height > 0)
    fall = (-height * (-fall / height).expm1()).where(positive, fall)
    return torch.cat([quantiles[..., :1] - fall, quantiles, quantiles[..., -1:] + rise.flip(2)], 2)
