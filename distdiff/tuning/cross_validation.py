"""What an ensemble of trials gains over the default, on data that did not weigh them."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from distdiff.evaluation.forecasts import Forecasts
from distdiff.fitting.weighting import Judge, combine
from distdiff.forecasting.ensemble import Ensemble

LEAST_BLOCKS, _MOST_BLOCKS = 4, 8
_STUDENT_975 = {4: 3.18, 5: 2.78, 6: 2.57, 7: 2.45, 8: 2.36}  # by the number of blocks


def _blocks(held_out: Forecasts) -> list[Tensor]:
    """Masks of the rows in stretches of the validation period, each at least a horizon long."""
    count = int(np.clip(held_out.dataset.validation_spans.max(), 1, _MOST_BLOCKS))
    numbers = held_out.elapsed * count // held_out.windows.windows
    return [numbers == number for number in numbers.unique()]


def held_out_gain(
    candidates: Sequence[Ensemble], leading: int, held_out: Forecasts
) -> tuple[float, float] | None:
    """What all candidates save of the loss of the `leading` ones, and the 95% margin of that.

    It is cross-validation: each block is scored with the weights that the other blocks choose.
    With too few blocks there is no result.
    """
    if len(blocks := _blocks(held_out)) < LEAST_BLOCKS:
        return None
    gains = []
    for block in blocks:
        others, own = Judge(held_out, ~block), Judge(held_out, block)
        whole, default = (
            float(own.losses(combine(some, others, leading))[0].sum()) + 1e-12
            for some in (candidates, candidates[:leading])
        )
        gains.append(1 - whole / default)
    margin = _STUDENT_975[len(gains)] * np.std(gains, ddof=1) / len(gains) ** 0.5
    return float(np.mean(gains)), float(margin)
