"""Work that can stop between its pieces, and go on later on any number of ranks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from distdiff.runtime.ranks import Ranks

Tensors = dict[str, Tensor]
State = tuple[dict[str, Tensors], dict[str, Any]]  # groups of tensors, and a JSON record
_PIECE_ROWS = 2048


@dataclass
class Journal:
    """Keeps each piece's result, in order. Resumed work starts over, and is handed those results.

    Without `pause`, nothing is kept.
    """

    ranks: Ranks
    pause: Callable[[], None] | None = None
    """Called between pieces, where `state` is consistent. It may raise to stop."""
    entries: list[tuple[str, Tensors]] = field(default_factory=list)
    unfinished: Callable[[], State] | None = None
    """Gives the state of a long piece that has begun."""
    position: int = 0

    def piece(self, label: str, work: Callable[[], Tensors]) -> Tensors:
        """A result that was kept under another label is stale, as are all after it."""
        if not self.pause:
            return work()
        position, self.position = self.position, self.position + 1
        if [kept for kept, _ in self.entries[position : position + 1]] != [label]:
            result = {name: value.to("cpu", copy=True) for name, value in work().items()}
            self.entries[position:], self.unfinished = [(label, result)], None
            self.pause()
        return self.entries[position][1]

    def tensor(self, label: str, work: Callable[[], Tensor]) -> Tensor:
        return self.piece(label, lambda: {"value": work()})["value"]

    def over_rows(
        self,
        label: str,
        work: Callable[[Tensor], Iterable[Tensor]],
        rows: Tensor,
        shape: tuple[int, ...],
        piece_rows: int = _PIECE_ROWS,
    ) -> Tensor:
        """The results of all rows on the CPU of every rank, from the chunks of each one's share.

        `shape` is that of one index's result: [width, ...], as it stands for so many rows.
        """

        def shared(some: Tensor) -> Tensor:
            chunks = self.ranks.all_or_none(lambda: list(work(self.ranks.shard(some))))
            own = [chunk.reshape(-1, *shape) for chunk in chunks]
            return self.ranks.gather(own, len(some), *shape).flatten(0, 1)

        pieces = rows.split(max(piece_rows // shape[0], self.ranks.size)) if self.pause else [rows]
        label = f"{label} of {len(rows)} in {len(pieces)}"
        return torch.cat([self.tensor(label, partial(shared, some)) for some in pieces])

    def state(self) -> State:
        begun, record = self.unfinished() if self.unfinished else ({}, None)
        groups = {f"journal.{index}": result for index, (_, result) in enumerate(self.entries)}
        groups |= {f"unfinished.{name}": group for name, group in begun.items()}
        return groups, {"journal": [label for label, _ in self.entries], "unfinished": record}

    def restore(self, groups: dict[str, Tensors], record: dict[str, Any]) -> None:
        labels = record.get("journal", ())
        self.entries = [(label, groups[f"journal.{index}"]) for index, label in enumerate(labels)]
        if record.get("unfinished"):
            names = (name for name in groups if name.startswith("unfinished."))
            begun = {name.partition(".")[2]: groups[name] for name in names}
            self.unfinished = lambda: (begun, record["unfinished"])
