"""The result of a backtest."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from distdiff.data.encoding import Encoding
from distdiff.data.panel import Panel
from distdiff.errors import listing
from distdiff.evaluation.metrics import SCORES, added
from distdiff.evaluation.scoring import MODEL
from distdiff.migrations import Record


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
    """Make a table of scores from each model's [n, 1 + scores] sums."""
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


class Sums:
    """What a backtest has added up over one group of series."""

    def __init__(self, panel: Panel, encoding: Encoding) -> None:
        self.ids, self.covariates = panel.labels(np.arange(len(panel))), encoding.columns
        self.by_lead: dict[str, Tensor] = {}
        self.by_series: dict[str, Tensor] = {}
        self.errors = torch.zeros(1 + len(self.covariates))  # with all covariates, and without each
        self.totals: list[Record] = []

    def add(self, series: Tensor, terms: dict[str, Tensor], errors: Tensor) -> None:
        self.by_lead = added([self.by_lead, {name: own.sum(0) for name, own in terms.items()}])
        self.errors += errors
        for name, own in terms.items():
            self.by_series.setdefault(name, own.new_zeros(len(self.ids), own.shape[2]))
            self.by_series[name].index_add_(0, series, own.sum(1))


def backtest_of(groups: Sequence[Sums], forecasts: pd.DataFrame) -> Backtest:
    """Join the sums of all groups. A baseline counts only if every group has it."""
    by_lead = added(one.by_lead for one in groups)
    by_lead = {
        name: own for name, own in by_lead.items() if all(name in one.by_lead for one in groups)
    }
    scores = score_table({name: part.sum(0, keepdim=True) for name, part in by_lead.items()})
    each = pd.concat(
        [score_table(one.by_series, unique_id=one.ids) for one in groups], ignore_index=True
    )
    without = [
        (column.name, column.role, float(error), float(one.errors[0]))
        for one in groups
        for column, error in zip(one.covariates, one.errors[1:], strict=True)
    ]
    errors = pd.DataFrame(without, columns=["covariate", "role", "own", "base"])
    errors = errors.groupby(["covariate", "role"], sort=False).sum()
    return Backtest(
        scores,
        each,
        score_table(by_lead, lead=pd.RangeIndex(1, len(by_lead[MODEL]) + 1)),
        forecasts,
        verdict_of(scores, each),
        (errors["own"] / errors["base"] - 1).reset_index(name="mae_rise"),
        pd.DataFrame(groups[0].totals),
    )
