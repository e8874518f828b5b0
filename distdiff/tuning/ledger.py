"""A search's record on disk: `search.json`, and a small file per trial, each written atomically.

Everything else in the folder is derived from it, and it is all that `--resume` reads.
"""

import json
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ValidationError

from distdiff.config import Config, changed
from distdiff.config.loading import stored_config
from distdiff.config.migrations import migrated
from distdiff.errors import DistdiffError
from distdiff.storage import read_stamped, stamped, write_atomically, write_json
from distdiff.training.selection import best_epoch
from distdiff.tuning.space import Space

DEFINITION, TRIALS = "search.json", "trials"
Status = Literal[
    "running", "interrupted", "completed", "pruned", "failed", "diverged", "out_of_memory"
]
RETRIES = 1  # of a trial whose worker, node or device is lost
FAILURES: tuple[Status, ...] = ("failed", "diverged", "out_of_memory")


class Cell(BaseModel):
    """One data set at one horizon."""

    dataset: str
    title: str
    base: Config
    data_sha256: str

    @property
    def horizon(self) -> int:
        return self.base.data.horizon

    @property
    def name(self) -> str:
        return f"{self.dataset}_{self.horizon}"


class Definition(BaseModel):
    cells: list[Cell]
    settings: dict[str, Any]
    """What the user set, which a resumed search need not repeat."""
    space_name: str
    space: dict[str, Any]
    trials: int
    seeds: int
    method: Literal["tpe", "random"]
    prune: bool


class Trial(BaseModel):
    number: int
    cell: str
    origin: Literal["paper", "seeded", "sampled", "final"]
    settings: dict[str, Any]
    status: Status = "running"
    reason: str = ""
    losses: int = 0
    """How often a worker or node died under it, or its device failed."""
    history: list[dict[str, float]] = []
    test: dict[str, Any] | None = None
    core_seconds: float = 0.0

    @property
    def ended(self) -> bool:
        return self.status not in ("running", "interrupted")

    @property
    def lost(self) -> bool:
        """Given up after faults of the machine, so that it says nothing of its settings."""
        return self.status == "failed" and self.losses > RETRIES


def _migrated(record: dict[str, Any]) -> dict[str, Any]:
    version = record["format_version"]
    with suppress(KeyError, TypeError):  # validation names what is damaged
        record["settings"] = migrated(record["settings"], version)
        for cell in record["cells"]:
            cell["base"] = stored_config(cell["base"], version)
    return record


@dataclass
class Ledger:
    folder: Path
    definition: Definition
    trials: list[Trial]

    @classmethod
    def open(cls, folder: Path) -> Self:
        path = folder / DEFINITION
        try:
            definition = Definition.model_validate(_migrated(read_stamped("search", path)))
            trials = []
            for path in sorted((folder / TRIALS).glob("[0-9]*.json")):
                trials.append(Trial.model_validate_json(path.read_bytes()))
        except ValidationError as error:
            raise DistdiffError(f"{path} is damaged: {error.errors()[0]['msg']}.") from None
        return cls(folder, definition, trials)

    def save_definition(self) -> None:
        record = stamped("search", self.definition.model_dump(mode="json"))
        write_json(self.folder / DEFINITION, record)

    def save(self, trial: Trial) -> None:
        path = self.folder / TRIALS / f"{trial.number:06d}.json"
        write_atomically(path, json.dumps(trial.model_dump(mode="json")) + "\n")

    def add(self, cell: Cell, origin: Any, settings: dict[str, Any]) -> Trial:
        number = self.trials[-1].number + 1 if self.trials else 0
        self.trials.append(Trial(number=number, cell=cell.name, origin=origin, settings=settings))
        return self.trials[-1]

    @cached_property
    def cells(self) -> dict[str, Cell]:
        return {cell.name: cell for cell in self.definition.cells}

    @cached_property
    def space(self) -> Space:
        return Space.of(self.definition.space)

    @property
    def objective(self) -> str:
        return self.definition.cells[0].base.training.objective

    def config(self, trial: Trial) -> Config:
        return changed(self.cells[trial.cell].base, trial.settings)

    def searched(self, cell: Cell) -> list[Trial]:
        return [t for t in self.trials if t.cell == cell.name and t.origin != "final"]

    def best_epoch(self, trial: Trial) -> dict[str, float]:
        return trial.history[best_epoch(trial.history, self.objective)]

    def value(self, trial: Trial) -> float:
        return self.best_epoch(trial)[f"validation_{self.objective}"]

    def winner(self, cell: Cell) -> Trial | None:
        """Only a trial that ran to its end can win."""
        completed = [trial for trial in self.searched(cell) if trial.status == "completed"]
        return min(completed, key=self.value, default=None)

    def final_settings(self, cell: Cell) -> list[dict[str, Any]]:
        """The winner's settings under each seed of the last stage."""
        winner, first = self.winner(cell), cell.base.training.seed
        seeds = range(first, first + self.definition.seeds)
        return [winner.settings | {"training.seed": seed} for seed in seeds] if winner else []

    def finals(self, cell: Cell) -> list[Trial]:
        """Those of the present winner; a resumed search may have found a new one."""
        wanted = self.final_settings(cell)
        own = (t for t in self.trials if t.cell == cell.name and t.origin == "final")
        return [trial for trial in own if trial.settings in wanted]
