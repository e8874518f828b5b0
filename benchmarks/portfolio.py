"""Choose the `wide` space's portfolio from recorded trials, and check it on data left out.

A trial is recorded by how its validation errors vary with the others'. That gives the MSE of any
mean of trials, so choosing needs no further training.
"""

import json
import statistics
import tempfile
from collections.abc import Collection, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.measuring import Tables, trainer_for
from distdiff.config.catalogue import dataset_title
from distdiff.config.files import read_yaml
from distdiff.evaluation.validation import HeldOutRows
from distdiff.model.model import Model
from distdiff.settings import Settings
from distdiff.storage import write_json
from distdiff.training.assembly import Assembly
from distdiff.training.run import Run
from distdiff.tuning.ledger import MAX_COST

FOLDER, SETS = Path("results/searches/portfolio"), ("etth1", "etth2", "ettm1", "weather")
CANDIDATES: dict[str, Settings] = read_yaml(Path(__file__).with_name("candidates.yaml"))
MEMBERS, ROWS = 5, 4000


class Record(NamedTuple):
    """Of one data set. The default is the first member, and a trial from a prior gives two."""

    candidates: list[str]  # [members] whose trial each comes from
    products: np.ndarray  # [members, members] mean products of their errors
    costs: np.ndarray  # [members] of a forecast, over the default's

    def mse(self, members: Sequence[int]) -> float:
        """Of their mean, over the default's."""
        return float(self.products[np.ix_(members, members)].mean() / self.products[0, 0])

    def ensemble(self, portfolio: Collection[str], limit: float = MAX_COST) -> list[int]:
        """As in a search: the better of those that start from the default and its best partner."""
        names = {"default", *portfolio}
        offered = [i for i, name in enumerate(self.candidates) if name in names]
        fitting = [one for one in offered if self.costs[one] <= limit]
        partner = min(fitting, key=lambda one: self.mse([0, one]))
        ways = (0, self.costs), (partner, np.ones_like(self.costs))
        return min((self._grown(*way, fitting, limit) for way in ways), key=self.mse)

    def _grown(self, first: int, prices: np.ndarray, offered: list[int], limit: float) -> list[int]:
        members = [first]
        while gains := {
            one: (self.mse(members) - self.mse([*members, one])) / prices[one]
            for one in offered
            if one not in members and self.costs[[*members, one]].sum() <= limit
        }:
            if gains[best := max(gains, key=gains.__getitem__)] <= 0:
                break
            members.append(best)
        return members


def _trial(dataset: str, settings: Settings) -> list[tuple[torch.Tensor, int]]:
    """The errors and the cost of each member that it gives."""
    trainer = trainer_for({"data.dataset": dataset} | settings)
    Run(ranks := trainer.ranks).train(trainer, "Training")
    model, data = Assembly(trainer).uncalibrated(), trainer.dataset
    held_out = HeldOutRows(data, data.validation, data.validation.evenly_spaced(ROWS), ranks)
    return [
        (
            held_out.combined(part)[0] - held_out.batch.target,
            Model(model.config, part).calibrated_flops,
        )
        for part in model.ensemble.apart()
    ]


def recorded(dataset: str) -> Record:
    """Trains the candidates if there is no record. An interrupted run keeps those that ended."""
    if not (path := FOLDER / f"{dataset}.json").exists():
        members = []
        for name, settings in CANDIDATES.items():
            if not (kept := Path(tempfile.gettempdir(), f"portfolio-{dataset}-{name}")).exists():
                torch.save(_trial(dataset, settings), kept)
            members += [(name, *member) for member in torch.load(kept)]
        names, each, flops = zip(*members, strict=True)
        errors = torch.stack(each).flatten(1).nan_to_num().double()
        products = (errors @ errors.T / errors.shape[1]).round(decimals=6).tolist()
        write_json(path, {"candidates": names, "flops": flops, "products": products})
    record = json.loads(path.read_bytes())
    costs = np.array(record["flops"]) / record["flops"][0]
    return Record(record["candidates"], np.array(record["products"]), costs)


def chosen_without(left_out: str | None) -> list[str]:
    """Greedily: next comes the candidate with which the ensembles of the other sets are best, at
    the usual cost limit and at half and twice that."""
    records = [recorded(name) for name in SETS if name != left_out]
    portfolio: list[str] = []

    def mse_with(candidate: str) -> float:
        limits = MAX_COST / 2, MAX_COST, 2 * MAX_COST
        return statistics.geometric_mean(
            one.mse(one.ensemble([*portfolio, candidate], limit))
            for one, limit in product(records, limits)
        )

    while len(portfolio) < MEMBERS:
        left = [name for name in list(CANDIDATES)[1:] if name not in portfolio]
        portfolio.append(min(left, key=mse_with))
    return portfolio


def run() -> Tables:
    header = ["Left out", "Portfolio of the others", "Its MSE there", "Cost", "Of all, at any cost"]
    table = [header]
    for name in SETS:
        record, portfolio = recorded(name), chosen_without(name)
        members = record.ensemble(portfolio)
        best = record.mse(record.ensemble(CANDIDATES, np.inf))
        figures = f"{record.mse(members):.3f}", f"{record.costs[members].sum():.1f}x", f"{best:.3f}"
        table.append([dataset_title(name), ", ".join(portfolio), *figures])
    return {"portfolio": [*table, ["None", ", ".join(chosen_without(None)), "", "", ""]]}
