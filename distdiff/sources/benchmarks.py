"""Find, download and read the named benchmarks."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from distdiff.config.catalogue import Benchmark, benchmarks, data_folder, download_base
from distdiff.data.panel import Panel
from distdiff.display.terminal import Bar, progress_bar, say
from distdiff.errors import DistdiffError

_RETRIES = 3


class _Shown:
    """What pooch expects of a progress bar."""

    def __init__(self, bar: Bar, label: str) -> None:
        self.bar, self.label, self.done, self.total = bar, label, 0, 0

    def update(self, size: int) -> None:
        self.done = min(self.done + size, self.total)
        self.bar.show(self.label, self.done // 1000, self.total // 1000)

    def reset(self) -> None:
        self.done = 0

    close = reset


def _download(benchmark: Benchmark, path: Path) -> None:
    """Pooch checks the hash of a temporary file, so a cut download leaves nothing."""
    import pooch

    url = f"{(os.environ.get('DISTDIFF_MIRROR') or download_base()).rstrip('/')}/{benchmark.path}"
    pooch.get_logger().setLevel("WARNING")
    hashes, urls = {path.name: f"sha256:{benchmark.sha256}"}, {path.name: url}
    source = pooch.Pooch(path.parent, "", hashes, urls, retry_if_failed=_RETRIES)
    say(f"Downloading {benchmark.title} to {path}")
    try:
        with progress_bar() as bar:
            shown = _Shown(bar, f"{benchmark.title}, kB")
            source.fetch(path.name, downloader=pooch.HTTPDownloader(shown, chunk_size=2**16))
        # A temporary file is private. This one gets the rights that its folder gives to readers.
        path.chmod(path.parent.stat().st_mode & 0o666)
    except (OSError, ValueError) as error:
        response = getattr(error, "response", None)
        cause = "its SHA-256 is wrong" if "SHA256" in str(error) else type(error).__name__
        cause = cause if response is None else f"HTTP {response.status_code} {response.reason}"
        raise DistdiffError(
            f"{benchmark.title} is not on disk, and downloading {url} failed ({cause}). Put "
            f"{path.name} ({benchmark.rows:,} rows of {benchmark.series} series, SHA-256 "
            f"{benchmark.sha256}) at {path}, point DISTDIFF_DATA at a folder that holds "
            f"{benchmark.path}, or set DISTDIFF_MIRROR to another server."
        ) from None


def _read(benchmark: Benchmark, path: Path) -> Panel:
    remedy = "Replace or delete it, or read it as your own file with --data."
    try:
        frame = pd.read_csv(path, index_col=0, encoding_errors="replace")
        matrix = frame.to_numpy(np.float64)
        last = pd.DatetimeIndex([pd.Timestamp(frame.index[-1])])
    except (ValueError, IndexError) as error:
        raise DistdiffError(f"{path} is not {benchmark.title} ({error}). {remedy}") from None
    if matrix.shape != (benchmark.rows, benchmark.series):
        raise DistdiffError(
            f"{path} has {len(matrix):,} rows of {matrix.shape[1]} series, but {benchmark.title} "
            f"has {benchmark.rows:,} of {benchmark.series}. {remedy}"
        )
    # Published scores read rows by position and clean nothing, so only the last time is used.
    start = pd.date_range(end=last[0], periods=len(matrix), freq=benchmark.frequency)[0]
    return Panel.from_matrix(matrix, frame.columns, start, benchmark.frequency)


def load_benchmark(name: str) -> Panel:
    benchmark = benchmarks()[name]
    path = data_folder() / benchmark.path
    if not path.exists():
        _download(benchmark, path)
    panel = _read(benchmark, path)
    if hashlib.sha256(path.read_bytes()).hexdigest() == benchmark.sha256:
        return replace(panel, verified=True)
    warning = f"{path} has {benchmark.title}'s shape but another SHA-256: results are unverified."
    return replace(panel, verified=False, warnings=(warning,))
