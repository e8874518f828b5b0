"""The loss of quantiles in units of a naive forecast's error, so that all series count alike."""

import math

from torch import Tensor

from distdiff.data.batch import Batch, History
from distdiff.diffusion.losses import paper_loss
from distdiff.networks.quantiles import MEDIAN, deviation_of, pinball_loss

_TYPICAL_LOSS = 3.0


def naive_error(history: History) -> Tensor:
    """[rows] mean error, within the context, of the better of the naive and the seasonal naive."""
    context = history.context

    def error(lag: int) -> Tensor:
        return (context[:, lag:] - context[:, :-lag]).abs().nanmean(1)

    seasonal = history.seasons and int(history.seasons[0]) < context.shape[1]
    least = error(1).fmin(error(int(history.seasons[0]))) if seasonal else error(1)
    return least.nan_to_num(1.0) + 1e-3


def _loss(quantiles: Tensor, batch: Batch, lead_decay: float) -> Tensor:
    """Pinball loss plus half the median's error."""
    target, floor = batch.target, batch.history.floor
    # A quantile under the floor is raised to it, so it is right if the outcome lies there too.
    quantiles = quantiles.maximum(floor.where(target == floor, -math.inf)[..., None])
    median = paper_loss(quantiles[..., MEDIAN], target, "none", lead_decay)
    return pinball_loss(quantiles, target) + median / 2


def scale_free_loss(
    quantiles: Tensor, batch: Batch, lead_decay: float = 0, unit: Tensor | None = None
) -> Tensor:
    """The loss in units of `naive_error`, as MASE is. A caller that has those may give them."""
    unit = naive_error(batch.history) if unit is None else unit
    loss = _loss(quantiles, batch, lead_decay) / unit
    # The logarithm keeps a row whose future breaks with its past from drowning the others.
    return _TYPICAL_LOSS * (loss / _TYPICAL_LOSS).log1p()


def proper_loss(quantiles: Tensor, batch: Batch, lead_decay: float = 0) -> Tensor:
    """The same, but a row's weight does not depend on its outcome, which would narrow intervals."""
    spread = deviation_of(quantiles.detach()).mean(1)
    loss = 2 * _loss(quantiles, batch, lead_decay) / (naive_error(batch.history) + spread)
    # Only the value that is reported is damped. The gradient of a pinball loss is bounded anyway.
    return loss + (_TYPICAL_LOSS * (loss / _TYPICAL_LOSS).log1p() - loss).detach()
