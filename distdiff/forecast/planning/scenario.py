"""What given future values say of all the others, in normal scores.

A series' own given values act through its dependence between leads. What they leave is regressed on
the given values of all series, over the lags of the past. Each series takes the penalty that does
best on lags that were held out, and its errors there become its new spread. So a series that has
nothing to do with the scenario stays as it was, however many values are given.

A long horizon is regressed in blocks of leads, each on the given values nearest to it, so that the
cost grows in line with the horizon.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import NamedTuple, Self

import torch
from torch import Tensor

from distdiff.model.calibration.dependence import GaussianCopula
from distdiff.runtime.keyed import derive, normal

_FOLDS = 6
_PENALTIES = (torch.inf, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.02, 0.002)  # a score's variance is 1
_CLEARLY = 0.99  # of the error without a regression, which one must get under
_BLOCK, _NEAREST = 48, 96  # the leads of a block, and the most given leads that it is regressed on
_MOST_COLUMNS = 512  # of one regression; more are replaced by so many principal components
_JUDGED_LEADS = 96  # the most that choose a penalty


class _Fold(NamedTuple):
    """A ridge regression on all lags but a stretch of them, for any penalty."""

    held_out: slice
    axes: Tensor  # [columns, components] the principal axes of the other lags
    variances: Tensor  # [components, 1] along them
    asked: Tensor  # [held-out lags + 1, components], the scenario last


def _components(table: Tensor) -> Tensor:
    """The leading principal components of a wide table, by a randomised range finder."""
    noise = normal(torch.arange(table.shape[1], device=table.device), derive("axes"), _MOST_COLUMNS)
    for _ in range(2):
        noise = torch.linalg.qr(table[:-1].T @ (table[:-1] @ noise)).Q
    return table @ noise


@dataclass(frozen=True)
class _Regression:
    lagged: Tensor  # [lags, columns]
    folds: list[_Fold]

    @classmethod
    def of(cls, table: Tensor) -> Self:
        """Prepare it from [lags + 1, values] shared factors, with the given scores below them."""
        table = _components(table) if table.shape[1] > _MOST_COLUMNS else table
        lagged, folds = table[:-1], []
        products = lagged.double().T @ lagged.double()
        for lags in lagged.any(1).nonzero()[:, 0].tensor_split(_FOLDS):
            if len(lags):
                own = lagged[stretch := slice(int(lags[0]), int(lags[-1]) + 1)]
                variances, axes = torch.linalg.eigh(
                    (products - own.double().T @ own.double()).float()
                )
                asked = torch.cat([own, table[-1:]]) @ axes
                folds.append(_Fold(stretch, axes, variances.clamp(min=0)[:, None], asked))
        return cls(lagged, folds)

    def along_axes(self, targets: Tensor) -> list[Tensor]:
        """Give each fold's [rows, components, leads] products with [rows, lags, leads] targets."""
        own = [self.lagged[fold.held_out].T @ targets[:, fold.held_out] for fold in self.folds]
        total = sum(own)
        return [fold.axes.T @ (total - part) for fold, part in zip(self.folds, own, strict=True)]

    def under(
        self, penalty: Tensor | float, targets: Tensor, alongs: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The shift of the targets' mean, and what the regression leaves of them."""
        shift, left = torch.zeros_like(targets[:, 0]), targets.clone()
        for fold, along in zip(self.folds, alongs, strict=True):
            forecasts = fold.asked @ (along / (fold.variances + penalty))
            left[:, fold.held_out] -= forecasts[:, :-1]
            shift += forecasts[:, -1] / len(self.folds)
        return shift, left

    def applied(self, targets: Tensor, every: int) -> tuple[Tensor, Tensor]:
        """The result under each row's best penalty, as judged on every so many leads."""
        alongs = self.along_axes(targets)
        some = targets[..., ::every].contiguous(), [one[..., ::every] for one in alongs]
        errors = torch.stack([self.under(one, *some)[1].square().sum((1, 2)) for one in _PENALTIES])
        errors[0] *= _CLEARLY
        return self.under(
            targets.new_tensor(_PENALTIES)[errors.argmin(0), None, None], targets, alongs
        )


def _nearest(leads: Tensor, block: slice) -> tuple[int, int]:
    """The first and the last lead of the given values that a block is regressed on."""
    distinct, counts = leads.unique(return_counts=True)
    apart = (2 * distinct - block.start - block.stop + 1).abs()
    order = apart.argsort(stable=True)
    fitting = int((counts[order].cumsum(0) <= _MOST_COLUMNS).sum())
    chosen = distinct[order[: max(min(fitting, _NEAREST), int((apart < _BLOCK).sum()), 1)]]
    return int(chosen.min()), int(chosen.max())


@dataclass(frozen=True)
class Scenario:
    blocks: list[tuple[slice, _Regression]]

    @classmethod
    def of(cls, lagged: Tensor, scores: Tensor, leads: Tensor, horizon: int) -> Self:
        """Prepare it from the [values] given scores, their leads, and their [lags, values] factors.

        Neighbouring blocks that have the same nearest values become one.
        """
        table, blocks = torch.cat([lagged, scores[None]]), []
        each = [slice(start, start + _BLOCK) for start in range(0, horizon, _BLOCK)]
        for (first, last), alike in groupby(each, partial(_nearest, leads)):
            joined = list(alike)
            regression = _Regression.of(table[:, (leads >= first) & (leads <= last)])
            blocks.append((slice(joined[0].start, joined[-1].stop), regression))
        return cls(blocks)

    def applied(self, copula: GaussianCopula, scores: Tensor) -> GaussianCopula:
        """`scores` is [rows, horizon], of the rows' own given values, and NaN elsewhere."""
        leads = (~scores.isnan()).any(0).nonzero()[:, 0]
        given, shared, private = (~scores[:, leads].isnan()).double(), copula.shared, copula.private
        factors = torch.cat([shared, private], 1).double()
        covariance = factors[..., leads].mT @ factors * given[..., None]
        among = covariance[..., leads] * given[:, None] + torch.diag_embed(1 - given + 1e-7)
        # MKL's batched LU, which `solve` uses, fails or hangs on large matrices with set threads.
        gain = torch.cholesky_solve(covariance, torch.linalg.cholesky(among)).float()
        shared = shared - shared[..., leads] @ gain
        every = math.ceil(scores.shape[1] / _JUDGED_LEADS)
        shifts, left = zip(
            *(one.applied(shared[..., at], every) for at, one in self.blocks), strict=True
        )
        mean = torch.cat(shifts, 1) + (scores[:, None, leads].nan_to_num() @ gain)[:, 0]
        return GaussianCopula(mean, torch.cat(left, 2), private - private[..., leads] @ gain)
