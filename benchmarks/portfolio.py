"""Choose the `wide` space's portfolio from recorded trials, and check it on data left out.

A trial is recorded by how its validation errors vary with the others'. That gives the MSE of any
mean of trials, so choosing needs no further training.
"""

import json
import statistics
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.measuring import Tables, trainer_for
from distdiff.config.files import read_yaml
from distdiff.evaluation.forecasts import Forecasts
from distdiff.fitting.assembly import Assembly
from distdiff.runtime.journal import Journal
from distdiff.settings import Settings
from distdiff.storage import write_json

FOLDER, SETS = Path("results/searches/portfolio"), ("etth1", "etth2", "ettm1", "weather")
CANDIDATES: dict[str, Settings] = read_yaml(Path(__file__).with_name("candidates.yaml"))
MEMBERS, MAX_COST, ROWS = 5, 4, 4000


class Record(NamedTuple):
    """Of one data set. The default is the first candidate."""

    products: np.ndarray  # [candidates, candidates] mean products of their errors
    costs: np.ndarray  # [candidates] of a forecast, over the default's

    def mse(self, members: Sequence[int]) -> float:
        """Of their mean, over the default's."""
        return float(self.products[np.ix_(members, members)].mean() / self.products[0, 0])

    def ensemble(self, portfolio: Iterable[int], limit: float = MAX_COST) -> list[int]:
        """Members join the default by their gain for their cost, as in a search."""
        members, waiting = [0], set(portfolio)
        while gains := {
            one: (self.mse(members) - self.mse([*members, one])) / self.costs[one]
            for one in waiting - set(members)
            if self.costs[[*members, one]].sum() <= limit
        }:
            if gains[best := max(gains, key=gains.__getitem__)] <= 0:
                break
            members.append(best)
        return members


def _trial(dataset: str, settings: Settings) -> dict[str, Any]:
    trainer = trainer_for({"data.dataset": dataset} | settings)
    trainer.run(journal := Journal(trainer.ranks))
    model, data = Assembly(trainer).uncalibrated(), trainer.dataset
    held_out = Forecasts(data, data.validation, data.validation.evenly_spaced(ROWS), journal)
    errors = held_out.combined(model.ensemble)[0] - held_out.batch.target
    return {"errors": errors.nan_to_num(), "flops": model.ensemble.flops_per_row(model.config)}


def recorded(dataset: str) -> Record:
    """Trains the candidates if there is no record. An interrupted run keeps those that ended."""
    if not (path := FOLDER / f"{dataset}.json").exists():
        trials = []
        for name, settings in CANDIDATES.items():
            if not (kept := Path(tempfile.gettempdir(), f"portfolio-{dataset}-{name}")).exists():
                torch.save(_trial(dataset, settings), kept)
            trials.append(torch.load(kept))
        errors = torch.stack([trial["errors"].flatten() for trial in trials]).double()
        products = (errors @ errors.T / errors.shape[1]).round(decimals=6).tolist()
        flops = [trial["flops"] for trial in trials]
        write_json(path, {"candidates": list(CANDIDATES), "flops": flops, "products": products})
    record = json.loads(path.read_bytes())
    return Record(np.array(record["products"]), np.array(record["flops"]) / record["flops"][0])


def choose(records: Sequence[Record]) -> list[int]:
    """Greedily: next comes the candidate with which the ensembles of these sets are best."""
    portfolio: list[int] = []

    def mse_with(candidate: int) -> float:
        ratios = (one.mse(one.ensemble([*portfolio, candidate])) for one in records)
        return statistics.geometric_mean(ratios)

    while len(portfolio) < MEMBERS:
        portfolio.append(min(sorted({*range(1, len(CANDIDATES))} - {*portfolio}), key=mse_with))
    return portfolio


def run() -> Tables:
    records, names = {name: recorded(name) for name in SETS}, list(CANDIDATES)
    header = ["Left out", "Portfolio of the others", "Its MSE there", "Cost", "Of all, at any cost"]
    table = [header]
    for name, record in records.items():
        portfolio = choose([other for other in records.values() if other is not record])
        members = record.ensemble(portfolio)
        best = record.mse(record.ensemble(range(len(names)), np.inf))
        figures = f"{record.mse(members):.3f}", f"{record.costs[members].sum():.1f}x", f"{best:.3f}"
        table.append([name, ", ".join(names[one] for one in portfolio), *figures])
    shipped = ", ".join(names[one] for one in choose(list(records.values())))
    return {"portfolio": [*table, ["none", shipped, "", "", ""]]}
