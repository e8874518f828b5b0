"""The simple forecasts that a model has to beat."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from distdiff.calibration.simple import LinearMap, naive_periods, repeat
from distdiff.data.windows import Windows

Baseline = Callable[[Tensor], Tensor]


def simple_baselines(
    train: Windows, season: int, linear: LinearMap | None = None
) -> dict[str, Baseline]:
    """`linear` is the least-squares map of these rows, if it has been fitted already."""
    baselines: dict[str, Baseline] = {
        name: partial(repeat, horizon=train.horizon, period=period)
        for name, period in naive_periods(season, train.context).items()
    }
    if len(train):
        baselines["least squares"] = linear or LinearMap.of(train)
    return baselines
