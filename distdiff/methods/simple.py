"""Simple point forecasts. They are members of ensembles, and the baselines of every score."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.data.batch import Batch
from distdiff.networks.quantiles import Marginals
from distdiff.networks.revin import fill_forward, moments
from distdiff.runtime.ranks import Ranks

if TYPE_CHECKING:
    from distdiff.data.windows import Windows

_FITTED_VALUES, _LONGEST_CONTEXT = 6_000_000, 1008
_PENALTY, _PENALTY_PER_COEFFICIENT = 1e-3, 0.1  # the second, in rows, steadies short data
_WILD_VARIANCE = 16.0  # of a row, where that of its series in training is 1


@dataclass(frozen=True)
class Naive:
    """Repeats the last `period` values."""

    period: int

    def forecast(self, batch: Batch) -> Marginals:
        leads = torch.arange(batch.history.horizon, device=batch.context.device)
        return Marginals(fill_forward(batch.context)[:, -self.period :][:, leads % self.period])


def naive_forecasts(season: int, context: int) -> dict[str, Naive]:
    seasonal = {"seasonal naive": Naive(season)} if 1 < season <= context else {}
    return {"repeat last": Naive(1), **seasonal}


def fitting_rows(windows: Windows) -> Tensor:
    return windows.evenly_spaced(_FITTED_VALUES // (windows.context + windows.horizon))


@dataclass(frozen=True, eq=False)
class Ridge:
    """One ridge regression for all series, from the centred context to the centred horizon."""

    weight: Tensor  # [horizon, context]

    @staticmethod
    def context_within(steps: int) -> int:
        return min(steps, _LONGEST_CONTEXT)

    @classmethod
    def fit(cls, windows: Windows, ranks: Ranks) -> Self:
        windows = windows.by_rows().with_context(cls.context_within(windows.context))
        rows = fitting_rows(windows)
        batch = windows.gather(ranks.shard(rows))
        values = fill_forward(torch.cat([batch.context, batch.target], dim=1))
        values = (values - moments(batch.context)[0]).double()
        if windows.panel.data.guard:  # a row counts the less, the further it is past the bound
            values *= (_WILD_VARIANCE / values.square().mean(1, keepdim=True)).clamp(max=1)
        products = ranks.sum(values[:, : windows.context].T @ values).cpu()  # xᵀ[x, y]
        gram, cross = products.tensor_split([windows.context], 1)
        penalty = _PENALTY + _PENALTY_PER_COEFFICIENT * len(gram) / len(rows)
        gram.diagonal().add_(gram.diagonal().mean() * penalty + 1e-9)
        return cls(torch.linalg.solve(gram, cross).T.float())

    def centre(self, context: Tensor) -> Tensor:
        missing = self.weight.shape[1] - context.shape[1]  # if negative, padding cuts
        context = F.pad(context, (missing, 0), value=torch.nan)
        mean = moments(context.detach())[0]
        return (fill_forward(context) - mean) @ self.weight.to(context.device).T + mean

    def forecast(self, batch: Batch) -> Marginals:
        return Marginals(self.centre(batch.context))


Simple = Naive | Ridge
