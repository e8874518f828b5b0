"""A forecast's mean as a base and a part for each covariate, for any model.

The base is the forecast with every covariate as usual. A part is the mean of what its covariate
adds first and what it adds last, which for two covariates is the Shapley value. What more of them
do together beyond that is shared by the size of the parts.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd
import torch

from distdiff.data.batch import Batch
from distdiff.data.encoding import HOLIDAYS, Column
from distdiff.errors import DistdiffError
from distdiff.forecast.ahead import NextHorizon

_OWN_COLUMNS = ("unique_id", "ds", "base")


def _part_of(column: Column) -> str:
    name = HOLIDAYS if column.role == HOLIDAYS else column.name
    return f"{name} (covariate)" if name in _OWN_COLUMNS else name


def _as_usual(batch: Batch, spans: Collection[tuple[Column, slice]]) -> Batch:
    """A known covariate's future is its most central step of the context. An observed one is
    unknown."""
    length = batch.context.shape[1]
    assert batch.history.covariates is not None
    values = batch.history.covariates.clone()
    for column, span in spans:
        past = values[:, :length, span]
        if column.role == "observed":
            past.fill_(torch.nan)
            continue
        apart = (past - past.nanmedian(1, keepdim=True).values).abs().sum(2)
        central = apart.nan_to_num(torch.inf).argmin(1)
        values[:, length:, span] = past[torch.arange(len(past)), central, None]
    return batch.with_history(covariates=values)


def explanation(ahead: NextHorizon) -> pd.DataFrame:
    """`unique_id, ds, base` and the parts. A static covariate belongs to the base."""
    spans = [one for one in ahead.windows.panel.encoding.spans() if one[0].role != "static"]
    names = list(dict.fromkeys(_part_of(column) for column, _ in spans))
    if not names:
        raise DistdiffError(
            "There is nothing to explain: this model has no known or observed covariates, and no "
            "holidays."
        )

    means: dict[frozenset[str], np.ndarray] = {}

    def mean(present: Collection[str]) -> np.ndarray:
        if (key := frozenset(present)) not in means:
            usual = [one for one in spans if _part_of(one[0]) not in key]
            means[key] = ahead.values([0.5], lambda batch: _as_usual(batch, usual))[..., 0].ravel()
        return means[key]

    base, whole = mean(()), mean(names)
    parts = np.array([mean([one]) - base + whole - mean({*names} - {one}) for one in names]) / 2
    sizes = np.abs(parts) + 1e-12
    parts += (whole - base - parts.sum(0)) * sizes / sizes.sum(0)
    return ahead.table({"base": base} | dict(zip(names, parts, strict=True)))
