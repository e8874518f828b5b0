"""RowSource of windows as tensors: what the network is shown, and what it is scored on."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from torch import Tensor

UNSEEN = 0  # the identity of a series that the model was not trained on


class History(NamedTuple):
    """All that is known at each row's origin: the network's only input beside the noise."""

    context: Tensor  # [rows, context], standardised, NaN where missing
    identity: Tensor  # [rows] the model's number for the series
    clock: Tensor  # [rows] the local clock's tick at the first forecast step

    def map(self, change: Callable[[Tensor], Tensor]) -> "History":
        return History(*map(change, self))


class Batch(NamedTuple):
    history: History
    target: Tensor  # [rows, horizon], standardised, NaN where missing
    key: Tensor  # [rows] depends on the series' name and the origin's time alone
    series: Tensor  # [rows] index into the panel
    origin: Tensor  # [rows] position of the first forecast step in its series

    @property
    def context(self) -> Tensor:
        return self.history.context

    def map(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        return Batch(self.history.map(change), *map(change, self[1:]))

    def with_history(self, **parts: Any) -> "Batch":
        return self._replace(history=self.history._replace(**parts))


class RowSource(Protocol):
    """Numbered rows that can be gathered into a batch."""

    horizon: int

    def gather(self, rows: Tensor) -> Batch: ...
