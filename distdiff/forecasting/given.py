"""Future values that the user knows or supposes, and the law of all others under them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from distdiff.calibration.dependence import Law
from distdiff.calibration.intervals import scores_of
from distdiff.calibration.scenario import Scenario
from distdiff.data.batch import Batch
from distdiff.data.panel import Panel
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError, counted
from distdiff.forecasting.samplers import Predictor

_MOST_VALUES = 50_000
_IMPOSSIBLE, _FARTHEST = 3.0, 50.0  # the scores of a value past a bound, and of any other at most


def given_values(
    panel: Panel, predictor: Predictor, horizons: np.ndarray, steps: int
) -> np.ndarray:
    """[series, steps] the given values of the forecast's first stretch, and NaN elsewhere.

    One that the forecast cannot take is refused, unless it only repeats the data.
    """
    values = np.full((len(panel), steps), np.nan)
    if panel.given is None:
        return values
    if predictor.sampler != "calibrated":
        raise DistdiffError(f"Given values need the calibrated sampler, not {predictor.sampler}.")
    series = pd.Index(panel.names).get_indexer(panel.given.index.get_level_values(0))
    given, series = panel.given[series >= 0], series[series >= 0]  # the others were too short
    leads = given.index.get_level_values(1).to_numpy() - panel.ends[series]
    positions = panel.lengths[series] + leads
    earlier = panel.values[panel.offsets[series] + positions.clip(0, panel.lengths[series] - 1)]
    new = (leads >= 0) | ((positions >= 0) & ~np.isclose(given, earlier))
    if len(outside := np.flatnonzero(new & ((leads < 0) | (leads >= horizons[series])))):
        one, position = series[outside[0]], positions[outside[0]]
        places = [position, panel.lengths[one], panel.lengths[one] + horizons[one] - 1]
        time, first, last = panel.times(np.full(3, one), np.array(places))
        remedy = "Put it into the data" if position < places[1] else "Ask for a longer horizon"
        raise DistdiffError(
            f"A value is given for {panel.names[one]!r} at {time}, but its forecast runs from "
            f"{first} to {last}. {remedy}, or leave the value out."
        )
    if not new.any():
        raise DistdiffError("All given values lie before the forecast. Check their times.")
    if leads.max() >= steps:
        raise DistdiffError(
            f"This model takes given values in its first {counted(steps, 'step')} only. Leave the "
            f"later ones out, or fit a model for horizon {horizons.max()}."
        )
    if new.sum() > _MOST_VALUES:
        raise DistdiffError(
            f"{new.sum():,} values are given, past the limit of {_MOST_VALUES:,}. Give fewer "
            "series or steps."
        )
    values[series[new], leads[new]] = given[new]
    return values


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
        columns, scores, leads = [], [], []
        for batch in batches:
            own = _scores(predictor, batch, values)
            columns.append(predictor.law(batch, windows).shared.mT[~own.isnan()])
            scores.append(own[~own.isnan()])
            leads.append((~own.isnan()).nonzero()[:, 1])
        parts = torch.cat(columns).T, torch.cat(scores), torch.cat(leads), values.shape[1]
        return cls(predictor, values, Scenario.of(*parts))

    def applied(self, law: Law, batch: Batch) -> Law:
        return self.scenario.applied(law, _scores(self.predictor, batch, self.values))
