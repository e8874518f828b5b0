"""Future values that the user knows or supposes, and the law of all others under them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from distdiff.calibration.dependence import Law
from distdiff.calibration.intervals import scores_of
from distdiff.calibration.scenario import Scenario
from distdiff.data.batch import Batch
from distdiff.data.panel import Panel
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError, counted, warn
from distdiff.forecasting.samplers import Predictor

_IMPOSSIBLE, _FARTHEST = 3.0, 50.0  # the scores of a value past a bound, and of any other at most


def given_values(panel: Panel, predictor: Predictor, horizon: int, steps: int) -> np.ndarray:
    """[series, steps] those that the forecast's first stretch of `steps` leads can take."""
    values = panel.given_ahead(max(horizon, steps))
    if panel.given is None:
        return values[:, :steps]
    if predictor.sampler != "calibrated":
        raise DistdiffError(f"Given values need the calibrated sampler, not {predictor.sampler}.")
    if not np.isnan(values[:, steps:]).all():
        raise DistdiffError(
            f"This model takes given values in its first {counted(steps, 'step')} only. Leave the "
            f"later ones out, or fit a model for horizon {horizon}."
        )
    if np.isnan(values).all():
        first = panel.times(np.zeros(1, int), panel.lengths[:1])[0]
        warn(f"No given value lies within the forecast, which begins at {first}.")
    return values[:, :steps]


def _scores(predictor: Predictor, batch: Batch, values: Tensor) -> Tensor:
    scores = scores_of(predictor.quantiles(batch)[1], values[batch.series])
    return scores.nan_to_num(torch.nan, _IMPOSSIBLE, -_IMPOSSIBLE).clamp(-_FARTHEST, _FARTHEST)


@dataclass(frozen=True)
class Given:
    predictor: Predictor
    values: Tensor
    """[series, steps], standardised, and NaN where none is given."""
    scenario: Scenario

    @classmethod
    def of(
        cls, predictor: Predictor, values: Tensor, windows: Windows, batches: Iterable[Batch]
    ) -> Self:
        """The batches hold every series that has a given value."""
        columns, scores = [], []
        for batch in batches:
            own = _scores(predictor, batch, values)
            columns.append(predictor.law(batch, windows).shared.mT[~own.isnan()])
            scores.append(own[~own.isnan()])
        return cls(predictor, values, Scenario.of(torch.cat(columns).T, torch.cat(scores)))

    def applied(self, law: Law, batch: Batch) -> Law:
        return self.scenario.applied(law, _scores(self.predictor, batch, self.values))
