"""A search's record on disk: `search.json`, and a small file per trial, each written atomically.

All else in the folder is derived from it, but the trials' weights and the models made of them.
"""

import json
import statistics
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any, Literal, Self, get_args

from pydantic import BaseModel, Field, ValidationError

from distdiff.config import Config, build_config, changed
from distdiff.config.loading import settings_of
from distdiff.errors import DistdiffError
from distdiff.migrations import migrate, stamp
from distdiff.storage import read_record, write_atomically, write_json
from distdiff.training.selection import best_epoch
from distdiff.tuning.space import Space

DEFINITION, TRIALS = "search.json", "trials"
Status = Literal[
    "running", "interrupted", "completed", "pruned", "failed", "diverged", "out_of_memory"
]
Origin = Literal["default", "portfolio", "swept", "paper", "seeded", "sampled", "rerun", "final"]
Repeat = Literal["rerun", "final"]  # the leaders on further seeds, and the winner on the test split
_REPEATS = get_args(Repeat)
SEED, _CHALLENGERS = "training.seed", 2
MAX_COST = 4.0
RETRIES = 1  # of a trial whose worker, node or device is lost
FAILURES: tuple[Status, ...] = ("failed", "diverged", "out_of_memory")


class Delivery(BaseModel):
    """What a cell's model is made of."""

    trials: list[int]
    cost: float
    """The arithmetic of a forecast, over the default's."""
    gain: tuple[float, float] | None
    """The share of the default's validation loss that it saves, and the 95% margin of that."""


class Cell(BaseModel):
    """One data set at one horizon."""

    dataset: str
    title: str
    base: Config
    """The recipe that is trained without a search, resolved against the data."""
    data_sha256: str
    delivery: Delivery | None = None
    length: str = Field("", exclude=True)
    training_steps: int = Field(2**62, exclude=True)
    """The steps that its longest series has for training."""
    flops_per_row: int = Field(1, exclude=True)
    """What a forecast of the default trial's network costs."""

    def has_room_for(self, settings: dict[str, Any]) -> bool:
        """A context that no series fills is only padding."""
        return bool((settings.get("data.context") or 0) <= self.training_steps)

    def is_default(self, settings: dict[str, Any]) -> bool:
        """Tell whether settings only repeat the base's choices, be those resolved or not."""
        own = (*settings_of(self.base).items(), *self.left_open.items())
        return all(setting in own for setting in settings.items())

    @property
    def horizon(self) -> int:
        return self.base.data.horizon

    @property
    def left_open(self) -> dict[str, None]:
        """The sizes that the data decides, which a space writes as null."""
        return {
            key: None for key in ("data.context", "model.patch") if self.base.asked.get(key) is None
        }

    @property
    def name(self) -> str:
        return f"{self.dataset}_{self.horizon}"


class Definition(BaseModel):
    cells: list[Cell]
    settings: dict[str, Any]
    """What the user set, which a resumed search need not repeat."""
    space_name: str
    space: dict[str, Any]
    portfolio: list[dict[str, Any]] = []
    max_cost: float = MAX_COST
    """The most that a model's forecast may cost, in multiples of the default's."""
    trials: int
    seeds: int
    method: Literal["tpe", "random"]
    prune: bool
    reruns: int = 0
    ranks: int = 1
    """The ranks of a trial when the search began, which a batch may follow."""

    @property
    def stored_space(self) -> Space:
        return Space.of(self.space | {"portfolio": self.portfolio})


class Trial(BaseModel):
    number: int
    cell: str
    origin: Origin
    settings: dict[str, Any]
    status: Status = "running"
    reason: str = ""
    losses: int = 0
    """How often a worker or node died under it, or its device failed."""
    resolved: dict[str, Any] = {}
    """What the data decided otherwise than in the cell's base."""
    early: float | None = None
    """Its score within its first epoch, at twice `pilot.first_step`."""
    history: list[dict[str, float]] = []
    test: dict[str, Any] | None = None
    core_seconds: float = 0.0
    weights: Literal["none", "kept", "lost"] = "none"
    """Whether its weights lie in `members/`, or should and are to be trained again."""

    @property
    def ended(self) -> bool:
        return self.status not in ("running", "interrupted")

    @property
    def repeats(self) -> bool:
        return self.origin in _REPEATS

    @property
    def opens(self) -> bool:
        """Whether it is one of the trials that come before any is sampled."""
        return self.origin in ("default", "portfolio", "swept", "paper")

    @property
    def lost(self) -> bool:
        """Given up after faults of the machine, so that it says nothing of its settings."""
        return self.status == "failed" and self.losses > RETRIES


@dataclass
class Ledger:
    folder: Path
    definition: Definition
    trials: list[Trial]

    @classmethod
    def open(cls, folder: Path) -> Self:
        path = folder / DEFINITION
        record, stored = read_record("search", path), []
        try:
            for path in sorted((folder / TRIALS).glob("[0-9]*.json")):
                stored.append(Trial.model_validate_json(path.read_bytes()).model_dump())
            kept = [int(place.name) for place in (folder / "members").glob("[0-9]" * 6)]
            record = migrate(
                "search",
                record | {"ledger": stored, "members_kept": kept},
                path := folder / DEFINITION,
            )
            trials = [Trial.model_validate(trial) for trial in record["ledger"]]
            return cls(folder, Definition.model_validate(record), trials)
        except ValidationError as error:
            raise DistdiffError(f"{path} is damaged: {error.errors()[0]['msg']}.") from None

    def save_all(self) -> None:
        """The definition goes last, as its version is that of the trials too."""
        for trial in self.trials:
            self.save(trial)
        self.save_definition()

    def save_definition(self) -> None:
        record = stamp("search", self.definition.model_dump(mode="json"))
        write_json(self.folder / DEFINITION, record)

    def save(self, trial: Trial) -> None:
        path = self.folder / TRIALS / f"{trial.number:06d}.json"
        write_atomically(path, json.dumps(trial.model_dump(mode="json")) + "\n")

    def add(self, cell: Cell, origin: Origin, settings: dict[str, Any]) -> Trial:
        number = self.trials[-1].number + 1 if self.trials else 0
        trial = Trial(number=number, cell=cell.name, origin=origin, settings=settings)
        self.of(cell).append(trial)
        self.trials.append(trial)
        return trial

    @cached_property
    def _by_cell(self) -> dict[str, list[Trial]]:
        return {name: [t for t in self.trials if t.cell == name] for name in self.cells}

    def of(self, cell: Cell) -> list[Trial]:
        return self._by_cell[cell.name]

    def snapshot(self) -> "Ledger":
        """A copy that another thread can read while the search goes on."""
        trials = [one.model_copy(update={"history": list(one.history)}) for one in self.trials]
        return Ledger(self.folder, self.definition, trials)

    @cached_property
    def cells(self) -> dict[str, Cell]:
        return {cell.name: cell for cell in self.definition.cells}

    @cached_property
    def space(self) -> Space:
        return self.definition.stored_space

    @property
    def objective(self) -> str:
        return self.definition.cells[0].base.training.objective

    @property
    def score(self) -> str:
        """The column of a trial's history that ranks it."""
        return f"delivered_{self.objective}"

    def asked(self, trial: Trial) -> Config:
        """The config that its workers are given, with all that depends on the data left open."""
        return build_config(self.cells[trial.cell].base.asked, trial.settings)

    def config(self, trial: Trial) -> Config:
        """The trial's config, after the defaults that depend on the data are filled in."""
        return changed(self.cells[trial.cell].base, trial.settings | trial.resolved)

    def recipe(self, trial: Trial) -> tuple[Any, ...]:
        """Trials that differ in these learn at other speeds, and err in other ways."""
        settings = settings_of(self.cells[trial.cell].base) | trial.settings | trial.resolved
        return tuple(settings[key] for key in ("model.network", "model.prior", "data.context"))

    def searched(self, cell: Cell) -> list[Trial]:
        return [trial for trial in self.of(cell) if not trial.repeats]

    def has_tried(self, cell: Cell, settings: dict[str, Any]) -> bool:
        return cell.is_default(settings) or any(settings == t.settings for t in self.searched(cell))

    def best_epoch(self, trial: Trial) -> dict[str, float]:
        margin = trial.settings.get("training.margin", self.cells[trial.cell].base.training.margin)
        return trial.history[best_epoch(trial.history, self.objective, margin)]

    def value(self, trial: Trial) -> float:
        if not trial.history and trial.early is not None:
            return trial.early
        return self.best_epoch(trial)[self.score]

    def leaders(self, cell: Cell) -> list[Trial]:
        """The default, if it completed, and the best completed trials that beat it."""
        completed = (trial for trial in self.searched(cell) if trial.status == "completed")
        ranked = sorted(completed, key=self.value)
        ahead = list(takewhile(lambda trial: trial.origin != "default", ranked))
        return ranked[len(ahead) :][:1] + ahead[:_CHALLENGERS]

    def wanted(self, cell: Cell, origin: Repeat) -> list[dict[str, Any]]:
        """The settings that a later stage should run, seed by seed."""
        first, definition, leaders = cell.base.training.seed, self.definition, self.leaders(cell)
        if origin == "rerun":
            seeds = range(first + 1, first + 1 + definition.reruns * (len(leaders) > 1))
        else:
            seeds, winner = range(first, first + definition.seeds), self.winner(cell)
            leaders = [winner] if winner else []
        wanted = [trial.settings | {SEED: seed} for seed in seeds for trial in leaders]
        return [settings for i, settings in enumerate(wanted) if settings not in wanted[:i]]

    def repeats(self, cell: Cell, origin: Repeat) -> list[Trial]:
        """List the repeats that are still wanted. A resumed search may have found new leaders."""
        own = [trial for trial in self.of(cell) if trial.origin == origin]
        wanted = self.wanted(cell, origin) if own else []
        return [trial for trial in own if trial.settings in wanted]

    def standings(self, cell: Cell) -> list[tuple[Trial, list[float]]]:
        """Each leader's scores, on the seeds that all of them have completed."""
        table = [(trial, [self.value(trial)]) for trial in self.leaders(cell)]
        done = [trial for trial in self.repeats(cell, "rerun") if trial.status == "completed"]
        for seed in sorted({trial.settings[SEED] for trial in done}):
            again = [
                next((t for t in done if t.settings == leader.settings | {SEED: seed}), None)
                for leader, _ in table
            ]
            if all(again):
                for (_, scores), trial in zip(table, filter(None, again), strict=True):
                    scores.append(self.value(trial))
        return table

    def winner(self, cell: Cell) -> Trial | None:
        """The leader with the best mean."""
        standings = self.standings(cell)
        return min(standings, key=lambda row: statistics.mean(row[1]))[0] if standings else None
