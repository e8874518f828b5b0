"""The checkpoints of unfinished trials. Only the driver writes them, so nodes share no disk."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distdiff.errors import DistdiffError
from distdiff.training.checkpoints import Groups, load_checkpoint, save_checkpoint


@dataclass(frozen=True, repr=False, eq=False)
class State:
    """A trainer's state after an epoch."""

    groups: Groups
    record: dict[str, Any]


def _place(folder: Path, trial: int) -> Path:
    return folder / "checkpoints" / f"{trial:06d}"


def save_state(folder: Path, trial: int, state: State, **scores: Any) -> None:
    step = state.record["progress"]["step"]
    save_checkpoint(_place(folder, trial), step, state.groups, state.record | scores)


def load_state(folder: Path, trial: int) -> State | None:
    try:
        checkpoint = load_checkpoint(_place(folder, trial))
    except DistdiffError:  # all are damaged, and the trial starts over
        drop_state(folder, trial)
        return None
    return State(*checkpoint) if checkpoint else None


def drop_state(folder: Path, trial: int) -> None:
    shutil.rmtree(_place(folder, trial), ignore_errors=True)
