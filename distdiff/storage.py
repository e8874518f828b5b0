"""Files that survive faults: atomic writes, JSON records and folder locks."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from distdiff.errors import DistdiffError

LOCK_NAME = ".lock"


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path` in one step, so that a crash or a full disk leaves the old file whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, record: Mapping[str, Any]) -> None:
    write_atomically(path, json.dumps(record, indent=2) + "\n")


def read_record(kind: str, path: Path) -> dict[str, Any]:
    """A JSON record of that kind, in whichever version it was stored."""
    try:
        record = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise DistdiffError(f"{path.parent} holds no {kind}: {path.name} is missing.") from None
    except ValueError as error:
        raise DistdiffError(f"{path} is truncated or not JSON ({error}).") from None
    if not isinstance(record, dict) or record.get("format") != f"distdiff-{kind}":
        raise DistdiffError(f"{path} is not a distdiff {kind}.")
    return record


def is_vacant(folder: Path) -> bool:
    """Whether the folder is absent or holds only what a killed first write leaves."""
    if folder.exists() and not folder.is_dir():
        raise DistdiffError(f"{folder} is a file, where a folder is needed.")
    return all(
        path.name == LOCK_NAME or path.name.endswith(".partial") for path in folder.glob("*")
    )


def numbered_folder(base: Path, *, resume: bool) -> Path:
    """The first unused of `base`, `base-2`, ...; or, to resume, the last one in use."""
    previous, folder, number = base, base, 1
    while not is_vacant(folder):
        number += 1
        previous, folder = folder, base.with_name(f"{base.name}-{number}")
    return previous if resume else folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system frees the lock when a process dies."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK_NAME, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise DistdiffError(
            f"Another distdiff process is writing to {folder}. Wait for it or choose another --out."
        ) from None
    try:
        yield
    finally:
        lock.release()
