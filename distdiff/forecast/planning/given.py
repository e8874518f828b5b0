"""Future values that the user knows or supposes, and the law of all others under them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from distdiff.data.batch import Batch
from distdiff.data.panel import Panel
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError, counted
from distdiff.forecast.planning.scenario import Scenario
from distdiff.model.calibration.dependence import GaussianCopula
from distdiff.model.calibration.intervals import scores_of
from distdiff.model.model import Model
from distdiff.model.paths import copula_of

_MOST_VALUES = 50_000
_IMPOSSIBLE, _FARTHEST = 3.0, 50.0  # the scores of a value past a bound, and of any other at most


def given_values(panel: Panel, model: Model, horizons: np.ndarray, steps: int) -> np.ndarray:
    """[series, steps] the given values of the forecast's first stretch, and NaN elsewhere.

    One that the forecast cannot take is refused, unless it only repeats the data.
    """
    values = np.full((len(panel), steps), np.nan)
    if panel.given is None:
        return values
    if model.sampler != "calibrated":
        raise DistdiffError(f"Given values need the calibrated sampler, not {model.sampler}.")
    series = pd.Index(panel.names).get_indexer(panel.given.index.get_level_values(0))
    given, series = panel.given[series >= 0], series[series >= 0]  # the others were too short
    leads = given.index.get_level_values(1).to_numpy() - panel.ends[series]
    positions = panel.lengths[series] + leads
    earlier = panel.at(series, positions[:, None])[:, 0]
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


class Given:
    """The given values of all series, as evidence about every other value."""

    def __init__(
        self, model: Model, values: Tensor, windows: Windows, batches: Iterable[Batch]
    ) -> None:
        """`values` is [series, steps], standardised, and NaN where none is given.

        The batches hold every series that has one.
        """
        self.model, self.values = model, values
        columns, scores, leads = [], [], []
        for batch in batches:
            given = ~(own := self._scores(batch)).isnan()
            columns.append(copula_of(model, batch, windows).shared.mT[given])
            scores.append(own[given])
            leads.append(given.nonzero()[:, 1])
        parts = torch.cat(columns).T, torch.cat(scores), torch.cat(leads), values.shape[1]
        self.scenario = Scenario.of(*parts)

    def _scores(self, batch: Batch) -> Tensor:
        scores = scores_of(self.model.quantiles(batch)[1], self.values[batch.series])
        return scores.nan_to_num(torch.nan, _IMPOSSIBLE, -_IMPOSSIBLE).clamp(-_FARTHEST, _FARTHEST)

    def applied(self, copula: GaussianCopula, batch: Batch) -> GaussianCopula:
        return self.scenario.applied(copula, self._scores(batch))
