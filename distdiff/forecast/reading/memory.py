"""Refuse at once what reading could not fit into memory."""

from dataclasses import dataclass, field

import psutil

from distdiff.errors import DistdiffError
from distdiff.runtime.processes import container_limit

MOST_BYTES = 4 * 2**30
_PER_BYTE, _PER_CELL, _PER_ROW = 2.5, 24, 72  # the peak of reading, in bytes
_ALWAYS_ALLOWED_CELLS, _MOST_CELLS_PER_FILLED = 3_000_000, 100


def free_bytes() -> float:
    """The least that the machine, this process's limit and its container have left."""
    limits = [psutil.virtual_memory().available]
    process = psutil.Process()
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap - process.memory_info().vms)
    return max(min(*limits, container_limit("memory") - process.memory_info().rss), 0)


@dataclass
class MemoryLimit:
    name: str
    free: float = field(default_factory=free_bytes)

    def check(self, size: int = 0, cells: int = 0, rows: int = 0) -> None:
        needed = _PER_BYTE * size + _PER_CELL * cells + _PER_ROW * rows
        if size > MOST_BYTES:
            raise self.exceeded(f"holds more than the limit of {MOST_BYTES / 2**30:g} GiB")
        if needed > self.free:
            raise self.exceeded(
                f"needs more than the {self.free / 1e9:.1f} GB of memory that are free"
            )

    def check_spread(self, filled: int, rows: int, columns: int, farthest: str) -> None:
        """A few cells that lie far apart would be read with all the empty ones between them."""
        if rows * columns > max(_ALWAYS_ALLOWED_CELLS, _MOST_CELLS_PER_FILLED * filled):
            raise DistdiffError(
                f"{self.name} has only {filled:,} cells, but with {farthest} they span {rows:,} "
                f"rows and {columns:,} columns. Delete what lies outside the table."
            )
        self.check(cells=rows * columns)

    def exceeded(self, problem: str) -> DistdiffError:
        return DistdiffError(f"{self.name} {problem}. Split it by series, or keep fewer columns.")
