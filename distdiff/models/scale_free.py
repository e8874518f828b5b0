"""The loss of quantiles in units of a naive forecast's error, so that all series count alike."""

import math

from torch import Tensor

from distdiff.data.batch import Batch, History
from distdiff.diffusion.loss import denoising_loss
from distdiff.models.quantiles import MEDIAN, pinball_loss

_TYPICAL_LOSS = 3.0


def _naive_error(history: History) -> Tensor:
    """[rows] mean error, within the context, of the better of the naive and the seasonal naive."""
    context = history.context

    def error(lag: int) -> Tensor:
        return (context[:, lag:] - context[:, :-lag]).abs().nanmean(1)

    seasonal = history.seasons and int(history.seasons[0]) < context.shape[1]
    least = error(1).fmin(error(int(history.seasons[0]))) if seasonal else error(1)
    return least.nan_to_num(1.0) + 1e-3


def scale_free_loss(quantiles: Tensor, batch: Batch, lead_decay: float = 0) -> Tensor:
    """Pinball loss plus the median's error, over the error of a naive forecast, as in MASE."""
    target, unit, floor = batch.target, _naive_error(batch.history), batch.history.floor
    # A quantile under the floor is raised to it, so it is right if the outcome lies there too.
    quantiles = quantiles.maximum(floor.where(target == floor, -math.inf)[..., None])
    median = denoising_loss(quantiles[..., MEDIAN], target, "none", lead_decay)
    loss = (pinball_loss(quantiles, target) + median / 2) / unit
    # The logarithm keeps a row whose future breaks with its past from drowning the others.
    return _TYPICAL_LOSS * (loss / _TYPICAL_LOSS).log1p()
