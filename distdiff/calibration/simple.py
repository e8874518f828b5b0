"""Simple forecasts, each from [rows, context] to [rows, horizon]."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from distdiff.data.windows import Windows
from distdiff.model.revin import fill_forward, moments

if TYPE_CHECKING:
    from distdiff.runtime.ranks import Ranks

_FITTED_VALUES = 6_000_000
_RIDGE = 1e-3


def repeat(context: Tensor, horizon: int, period: int) -> Tensor:
    """Repeat the last `period` values."""
    leads = torch.arange(horizon, device=context.device)
    return fill_forward(context)[:, -period:][:, leads % period]


def naive_periods(season: int, context: int) -> dict[str, int]:
    seasonal = {"seasonal naive": season} if 1 < season <= context else {}
    return {"repeat last": 1, **seasonal}


def fitting_rows(windows: Windows) -> Tensor:
    return windows.spread(_FITTED_VALUES // (windows.context + windows.horizon))


def _products(context: Tensor, target: Tensor) -> Tensor:
    """xᵀ[x, y] of the centred rows, which adds up over ranks."""
    filled = (fill_forward(torch.cat([context, target], dim=1)) - moments(context)[0]).double()
    return filled[:, : context.shape[1]].T @ filled


@dataclass(frozen=True)
class LinearMap:
    """One ridge regression for all series, from the centred context to the centred horizon."""

    weight: Tensor  # [horizon, context]

    @classmethod
    def of(cls, train: Windows, ranks: Ranks | None = None) -> Self:
        rows = fitting_rows(train)
        batch = train.gather(ranks.shard(rows) if ranks else rows)
        products = _products(batch.context, batch.target)
        return cls._solved(ranks.sum(products) if ranks else products, len(rows))

    @classmethod
    def fit(cls, context: Tensor, target: Tensor) -> Self:
        return cls._solved(_products(context, target), len(context))

    @classmethod
    def _solved(cls, products: Tensor, rows: int) -> Self:
        gram, cross = products.tensor_split([len(products)], dim=1)
        # The penalty weighs as much as a row per coefficient, which steadies short data.
        gram.diagonal().add_(gram.diagonal().mean() * (_RIDGE + len(gram) / rows / 10) + 1e-9)
        return cls(torch.linalg.solve(gram, cross).T.float())

    def __call__(self, context: Tensor) -> Tensor:
        mean = moments(context)[0]
        return (fill_forward(context) - mean) @ self.weight.to(context.device).T + mean
