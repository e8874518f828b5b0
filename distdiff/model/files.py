"""A model's two files, which are replaced as one.

The new record is first written beside the old, as `.model.json.next`. Replacing the weights then
switches from one model to the other, because a reader takes whichever record has their hash.
"""

import hashlib
from contextlib import suppress
from pathlib import Path

import safetensors.torch
from torch import Tensor

from distdiff.errors import DistdiffError
from distdiff.migrations import Record, migrate, stamp
from distdiff.storage import read_record, write_atomically, write_json

RECORD, WEIGHTS, NEXT_RECORD = "model.json", "model.safetensors", ".model.json.next"
CONFIG, METRICS, HISTORY, DRIFT = "config.yaml", "metrics.json", "history.csv", "drift.png"
CHECKPOINTS, BOARD = "checkpoints", "tensorboard"
Parts = tuple[Record, dict[str, Tensor]]


def folder_of(run: Path) -> Path:
    """A model may be named by its folder, or by either of its files."""
    return run.parent if run.name in (RECORD, WEIGHTS) else run


def run_files(run: Path) -> list[Path]:
    """All that a run keeps in its folder, but for its drift plot, which may be drawn again."""
    names = RECORD, WEIGHTS, CONFIG, METRICS, HISTORY, CHECKPOINTS, BOARD
    return [folder_of(run) / name for name in names]


def _record_for(weights: bytes, path: Path) -> Record | None:
    with suppress(DistdiffError):
        if (record := read_record("model", path)).get("weights_sha256") == _digest(weights):
            return record
    return None


def _digest(weights: bytes) -> str:
    return hashlib.sha256(weights).hexdigest()


def holds_model(folder: Path) -> bool:
    return (folder / RECORD).is_file() or all(
        (folder / n).is_file() for n in (NEXT_RECORD, WEIGHTS)
    )


def _settle(folder: Path) -> None:
    """Finish a replacement whose weights are in place, or else take back its record."""
    if not (waiting := folder / NEXT_RECORD).exists():
        return
    if (folder / WEIGHTS).is_file() and _record_for((folder / WEIGHTS).read_bytes(), waiting):
        waiting.replace(folder / RECORD)
    waiting.unlink(missing_ok=True)


def write_model(parts: Parts, folder: Path) -> None:
    weights = safetensors.torch.save(parts[1])
    _settle(folder)  # an earlier writer may have been killed
    try:
        write_json(
            folder / NEXT_RECORD,
            stamp("model", parts[0] | {"weights_sha256": _digest(weights)}),
            like=folder / RECORD,
        )
        write_atomically(folder / WEIGHTS, weights)
    finally:
        _settle(folder)


def read_model(folder: Path) -> Record:
    """Read a model's record in today's format, with its `tensors`."""
    earlier = None
    while (folder / WEIGHTS).is_file() and (weights := (folder / WEIGHTS).read_bytes()) != earlier:
        for name in (NEXT_RECORD, RECORD):  # in the order in which a record moves
            if record := _record_for(weights, folder / name):
                tensors = safetensors.torch.load(weights)
                return migrate("model", record | {"tensors": tensors}, folder / RECORD)
        earlier = weights  # unless they change, no writer came between the two reads
    read_record("model", folder / RECORD)  # it says what is wrong with the record, if anything is
    if earlier is None:
        raise DistdiffError(f"{folder} holds no weights: {WEIGHTS} is missing.")
    raise DistdiffError(
        f"{folder / WEIGHTS} is truncated, damaged or from another model. Copy it again."
    )
