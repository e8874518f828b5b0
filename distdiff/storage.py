"""Files that survive faults: atomic writes, JSON records and folder locks."""

import json
import os
import signal
import stat
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from distdiff.errors import DistdiffError
from distdiff.signals import deferred_signals

LOCK_NAME = ".lock"
_OPEN_FILES = ("/dev/std", "/dev/fd/", "/proc/")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Let a failed write, such as one to a full disk, say which file it was."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error


@contextmanager
def _replacing(path: Path, like: Path | None = None) -> Iterator[IO[bytes]]:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with naming(path):
            with partial.open("wb") as file:
                if (old := like or path).is_file():
                    _copy_rights(old, partial)
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes | str, like: Path | None = None) -> None:
    """Replace `path` in one step, so that a crash or a full disk leaves the old file whole.

    The new file has the permissions and, where that is allowed, the owner of the old one or `like`.
    """
    with _replacing(path, like) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def _copy_rights(old: Path, new: Path) -> None:
    found = old.stat()
    # Anyone may keep a group of theirs, but only root another user. Some file systems keep nothing.
    for owner in (-1, found.st_uid) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(new, owner, found.st_gid)
    with suppress(OSError):
        new.chmod(stat.S_IMODE(found.st_mode))


def check_output(path: Path) -> None:
    """Refuse a folder as an output, before the work that makes the file."""
    if path.is_dir():
        raise DistdiffError(f"{str(path)!r} is a folder. Give the name of a file to write.")


def _holds(place: Path, path: Path) -> bool:
    """Whether the path is that file or lies in that folder, under any name or link."""
    path = Path(os.path.realpath(path))
    return place.exists() and any(
        one.exists() and one.samefile(place) for one in (path, *path.parents)
    )


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[object]) -> None:
    """Check, before any work, that nothing to be written would replace or join what is read.

    Either may be a folder, which stands for all within it. Inputs that are no paths are passed
    over, and so are pipes and devices.
    """
    read = [Path(one).expanduser() for one in inputs if isinstance(one, str | os.PathLike)]
    written: set[str] = set()
    for output in (path.expanduser() for path in outputs if path):
        if output.exists() and not (output.is_file() or output.is_dir()):
            continue
        for source in read:
            if _holds(output, source) or _holds(source, output):
                harm = "change" if source.is_dir() else "overwrite"
                raise DistdiffError(
                    f"Writing {output} would {harm} the data or settings in {source}. Choose "
                    "another name for the output."
                )
        if (real := os.path.realpath(output)) in written:
            raise DistdiffError(f"Two outputs would both be written to {output}. Rename one.")
        written.add(real)


@contextmanager
def output_file(path: Path) -> Iterator[IO[bytes]]:
    """Write where the user says: through a link, into a pipe or a device, or over a file.

    A signal to stop waits until a file is whole, so open it only once its content is ready.
    """
    check_output(path)
    is_open = str(path.absolute()).startswith(_OPEN_FILES)  # it may have been opened to append
    if is_open or (path.exists() and not path.is_file()):
        with naming(path), path.open("ab") as stream:
            yield stream
        return
    real = Path(os.path.realpath(path)) if path.is_symlink() else path
    with deferred_signals() as stop, _replacing(real) as file:
        yield file
    if stop.signal_number:
        signal.raise_signal(stop.signal_number)


def write_output(path: Path, content: bytes) -> None:
    with output_file(path) as file:
        file.write(content)


def write_json(path: Path, record: Mapping[str, Any], like: Path | None = None) -> None:
    write_atomically(path, json.dumps(record, indent=2) + "\n", like)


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
