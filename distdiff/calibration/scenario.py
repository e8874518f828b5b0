"""What given future values say of all the others, in normal scores.

A series' own given values act through its dependence between leads. What they leave is regressed on
the given values of all series, over the lags of the past. Each series takes the penalty that does
best on lags that were held out, and its errors there become its new spread. So a series that has
nothing to do with the scenario stays as it was, however many values are given.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from distdiff.calibration.dependence import Law

_FOLDS = 6
_PENALTIES = (torch.inf, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.02, 0.002)  # a score's variance is 1
_CLEARLY = 0.99  # of the error without a regression, which one must get under


class _Fold(NamedTuple):
    """A ridge regression on all lags but a stretch of them, for any penalty."""

    held_out: slice
    axes: Tensor  # [lags, components], zero on that stretch
    sizes: Tensor  # [components]
    asked: Tensor  # [held-out lags + 1, components], the scenario last

    def forecasts(self, along: Tensor, penalty: Tensor | float) -> Tensor:
        """From the [rows, components, horizon] targets along the axes."""
        sizes = self.sizes[:, None]
        return self.asked @ (along * (sizes / (sizes.square() + penalty)))


@dataclass(frozen=True)
class Scenario:
    folds: list[_Fold]

    @classmethod
    def of(cls, lagged: Tensor, scores: Tensor) -> Self:
        """From the [values] given scores, and their [lags, values] columns of `Law.shared`."""
        folds = []
        for lags in lagged.any(1).nonzero()[:, 0].tensor_split(_FOLDS):
            if len(lags):
                rest, stretch = lagged.clone(), slice(int(lags[0]), int(lags[-1]) + 1)
                rest[stretch] = 0
                axes, sizes, directions = torch.linalg.svd(rest, full_matrices=False)
                asked = torch.cat([lagged[stretch], scores[None]]) @ directions.T
                folds.append(_Fold(stretch, axes, sizes, asked))
        return cls(folds)

    def _regressed(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        """The shift of the mean, and what the regression leaves of `Law.shared`."""
        alongs = [fold.axes.T @ shared for fold in self.folds]

        def under(penalty: Tensor | float) -> tuple[Tensor, Tensor]:
            shift, left = torch.zeros_like(shared[:, 0]), shared.clone()
            for fold, along in zip(self.folds, alongs, strict=True):
                forecasts = fold.forecasts(along, penalty)
                left[:, fold.held_out] -= forecasts[:, :-1]
                shift += forecasts[:, -1] / len(self.folds)
            return shift, left

        errors = torch.stack([under(penalty)[1].square().sum((1, 2)) for penalty in _PENALTIES])
        errors[0] *= _CLEARLY
        return under(shared.new_tensor(_PENALTIES)[errors.argmin(0), None, None])

    def applied(self, law: Law, scores: Tensor) -> Law:
        """`scores` is [rows, horizon], of the rows' own given values, and NaN elsewhere."""
        given, shared, private = (~scores.isnan()).double(), law.shared, law.private
        covariance = (shared.mT @ shared + private.mT @ private).double() * given[..., None]
        among = covariance * given[:, None] + torch.diag_embed(1 - given + 1e-7)
        gain = torch.linalg.solve(among, covariance).float()
        shift, left = self._regressed(shared - shared @ gain)
        mean = shift + (scores.nan_to_num()[:, None] @ gain)[:, 0]
        return Law(mean, left, private - private @ gain)
