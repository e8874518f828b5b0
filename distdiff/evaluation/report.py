"""The result of a backtest."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from distdiff.errors import listing
from distdiff.evaluation.metrics import SCORES
from distdiff.evaluation.scoring import MODEL


@dataclass(frozen=True, repr=False)
class Backtest:
    """Scores are in each series' standard deviations; `forecasts` is in the data's own units."""

    scores: pd.DataFrame
    """MSE, MAE, CRPS and the 50% and 90% intervals' coverage, of the model and each baseline."""
    by_series: pd.DataFrame
    """The same for each series."""
    by_lead: pd.DataFrame
    """The same for each lead."""
    forecasts: pd.DataFrame
    """`unique_id, ds, cutoff, y, mean` and quantiles; `cutoff` is the last time in the context."""
    verdict: str
    """Whether a baseline wins."""
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    """For each covariate, `mae_rise`: the share by which MAE grows when it is unknown."""
    totals: pd.DataFrame = field(default_factory=pd.DataFrame)
    """With `joint`: CRPS and coverage of sums over series and horizon, and the scores of paths."""

    def __repr__(self) -> str:
        tables = (table for table in (self.scores, self.covariates, self.totals) if len(table))
        shown = (table.to_string(index=False, na_rep="", float_format="%.4f") for table in tables)
        return "\n\n".join(shown) + f"\n{self.verdict}"


def score_table(sums: dict[str, Tensor], **labels: pd.Index) -> pd.DataFrame:
    """From each model's [n, 1 + scores] sums."""
    frames = [
        pd.DataFrame({"model": name, **labels}, index=range(len(part))).assign(
            **dict(zip(SCORES, (part[:, 1:] / part[:, :1]).T.numpy(), strict=False))
        )[(part[:, 0] > 0).numpy()]
        for name, part in sums.items()
    ]
    return pd.concat(frames, ignore_index=True)


def verdict_of(scores: pd.DataFrame, by_series: pd.DataFrame) -> str:
    mse = scores.set_index("model")["mse"]
    rival = mse.drop(MODEL).idxmin()
    figures = f"MSE {mse[MODEL]:.4g} for distdiff, {mse[rival]:.4g} for {rival}"
    if mse[rival] <= mse[MODEL]:
        return f"The {rival} baseline wins, so prefer it for point forecasts ({figures})."
    each = by_series.pivot(index="unique_id", columns="model", values="mse")
    lost = each.index[each.drop(columns=MODEL).min(axis=1) < each[MODEL]]
    exceptions = f" A baseline wins on {listing(lost)}." if len(lost) else ""
    return f"distdiff beats every baseline overall ({figures}).{exceptions}"


class Sums(NamedTuple):
    """What a backtest has added up over one group of series."""

    by_lead: dict[str, Tensor]
    by_series: pd.DataFrame
    covariates: list[tuple[str, str]]  # each one's name and role
    errors: Tensor  # the absolute error, and that without each covariate
    totals: list[dict[str, Any]]


def backtest_of(groups: Sequence[Sums], forecasts: pd.DataFrame) -> Backtest:
    first = groups[0]
    names = (name for name in first.by_lead if all(name in one.by_lead for one in groups))
    by_lead = {name: torch.stack([one.by_lead[name] for one in groups]).sum(0) for name in names}
    scores = score_table({name: part.sum(0, keepdim=True) for name, part in by_lead.items()})
    each = pd.concat([one.by_series for one in groups], ignore_index=True)
    without = (
        pd.DataFrame(one.covariates, columns=["covariate", "role"]).assign(
            own=one.errors[1:].numpy(), base=one.errors[0].item()
        )
        for one in groups
    )
    errors = pd.concat(without).groupby(["covariate", "role"], sort=False).sum()
    return Backtest(
        scores,
        each,
        score_table(by_lead, lead=pd.RangeIndex(1, len(by_lead[MODEL]) + 1)),
        forecasts,
        verdict_of(scores, each),
        (errors["own"] / errors["base"] - 1).reset_index(name="mae_rise"),
        pd.DataFrame(first.totals),
    )
