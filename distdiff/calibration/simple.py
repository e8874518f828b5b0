"""Simple forecasts, each from [rows, context] to [rows, horizon]."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from distdiff.data.windows import Windows
from distdiff.model.revin import fill_forward, moments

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


@dataclass(frozen=True)
class LinearMap:
    """One ridge regression for all series, from the centred context to the centred horizon."""

    weight: Tensor  # [horizon, context]

    @classmethod
    def of(cls, train: Windows) -> Self:
        batch = train.gather(fitting_rows(train))
        return cls.fit(batch.context, batch.target)

    @classmethod
    def fit(cls, context: Tensor, target: Tensor) -> Self:
        mean = moments(context)[0]
        filled = fill_forward(torch.cat([context, target], dim=1)) - mean
        x, y = filled.double().split([context.shape[1], target.shape[1]], dim=1)
        gram = x.T @ x
        # The penalty weighs as much as a row per coefficient, which steadies short data.
        gram.diagonal().add_(gram.diagonal().mean() * (_RIDGE + len(gram) / len(x) / 10) + 1e-9)
        return cls(torch.linalg.solve(gram, x.T @ y).T.float())

    def __call__(self, context: Tensor) -> Tensor:
        mean = moments(context)[0]
        return (fill_forward(context) - mean) @ self.weight.to(context.device).T + mean
