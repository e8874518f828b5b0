"""The data sets known by name, from `configs/datasets.yaml`."""

import os
from functools import cache
from pathlib import Path
from typing import Any

from distdiff.config.files import read_yaml, shipped
from distdiff.config.schema import Section
from distdiff.errors import unknown

DEMO, STREAM = "demo", "stream"
SHIPPED_PRIOR, PRIOR_NETWORK = "synthetic-3", "prior-3"


class Benchmark(Section):
    title: str
    path: str
    rows: int
    series: int
    frequency: str
    sha256: str
    borders: tuple[int, int, int] | None = None
    """Rows at which training, validation and test end, where they are not fractions."""
    settings: dict[str, Any] = {}


@cache
def _catalogue() -> dict[str, Any]:
    return read_yaml(shipped("configs/datasets.yaml"))


@cache
def benchmarks() -> dict[str, Benchmark]:
    entries = _catalogue()["benchmarks"]
    return {name: Benchmark(**entry) for name, entry in entries.items()}


def benchmark_protocol(name: str | None) -> dict[str, Any]:
    """The settings under which published scores were measured, and the benchmark's own."""
    return _catalogue()["protocol"] | benchmarks()[name].settings if name in benchmarks() else {}


def download_base() -> str:
    return str(_catalogue()["download_base"])


def dataset_name(given: str) -> str:
    """The catalogue's spelling of a name given in any letter case."""
    choices = [*benchmarks(), DEMO]
    if given.lower() not in (*choices, STREAM):
        raise unknown("data set", given, choices)
    return given.lower()


def dataset_title(name: str) -> str:
    """How the paper spells a benchmark; any other name as it is."""
    return benchmarks()[name].title if name in benchmarks() else name


def data_folder() -> Path:
    """Where the benchmarks' files are kept."""
    if named := os.environ.get("DISTDIFF_DATA"):
        return Path(named).expanduser()
    from platformdirs import user_cache_dir

    return Path(user_cache_dir("distdiff"))
