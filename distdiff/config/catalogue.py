"""The data sets known by name, from `configs/datasets.yaml`."""

from functools import cache

from distdiff.config.files import read_yaml, shipped
from distdiff.config.schema import Section
from distdiff.errors import unknown

DEMO = "demo"


class Benchmark(Section):
    title: str
    path: str
    rows: int
    series: int
    frequency: str
    sha256: str
    borders: tuple[int, int, int] | None = None
    """Rows at which training, validation and test end, where they are not fractions."""


@cache
def benchmarks() -> dict[str, Benchmark]:
    entries = read_yaml(shipped("configs/datasets.yaml"))["benchmarks"]
    return {name: Benchmark(**entry) for name, entry in entries.items()}


def download_base() -> str:
    return str(read_yaml(shipped("configs/datasets.yaml"))["download_base"])


def dataset_name(given: str) -> str:
    """The catalogue's spelling of a name given in any letter case."""
    choices = [*benchmarks(), DEMO]
    if given.lower() not in choices:
        raise unknown("data set", given, choices)
    return given.lower()


def dataset_title(name: str) -> str:
    """How the paper spells a benchmark; any other name as it is."""
    return benchmarks()[name].title if name in benchmarks() else name
