"""The checkpoints of unfinished trials. Only the driver writes them, so nodes share no disk."""

import shutil
from pathlib import Path
from typing import Any

from distdiff.errors import DistdiffError
from distdiff.training.checkpoints import load_checkpoint, save_checkpoint
from distdiff.training.step import State


def _place(folder: Path, trial: int) -> Path:
    return folder / "checkpoints" / f"{trial:06d}"


def save_state(folder: Path, trial: int, state: State, **scores: Any) -> None:
    groups, record = state
    save_checkpoint(_place(folder, trial), record["progress"]["step"], groups, record | scores)


def load_state(folder: Path, trial: int) -> State | None:
    try:
        return load_checkpoint(_place(folder, trial))
    except DistdiffError:  # all are damaged, and the trial starts over
        drop_state(folder, trial)
        return None


def drop_state(folder: Path, trial: int) -> None:
    shutil.rmtree(_place(folder, trial), ignore_errors=True)
