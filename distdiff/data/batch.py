"""Rows of windows as tensors: what the network is shown, and what it is scored on."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

UNSEEN = 0  # the identity of a series that the model was not trained on
MOST_NAMES = 63  # of holidays, or of a category's levels


class History(NamedTuple):
    """All that is known at each row's origin: the network's only input beside the noise."""

    context: Tensor
    """[rows, context], standardised by each series' training split, and NaN where missing."""
    identity: Tensor
    """[rows] the model's number for the series, from 1; 0 stands for an unknown one."""
    clock: Tensor
    """[rows] the time of the first lead, in steps of the local clock."""
    steps: Tensor
    """[rows, context + horizon] each step's distance from that time; clock changes jump in it."""
    zero: Tensor  # [rows, 1] where the data's own zero lies, standardised
    seasons: tuple[float, ...] = ()
    """The steps in each of the data's cycles, the shortest first."""
    covariates: Tensor | None = None  # [rows, context + horizon, width], NaN where unknown
    embedding: Tensor | None = None  # [rows, width] of the covariates, once they have been encoded
    rows_per_window: int = 1
    """Neighbouring rows that form one window: all series for a method that mixes them, else 1."""
    # What the application has worked out for its prior, by name. A tensor has a row's values, and
    # one with three axes is [rows, context + horizon, n].
    extras: dict[str, Any] = {}

    @classmethod
    def of(cls, context: Tensor, horizon: int, seasons: tuple[float, ...] = ()) -> "History":
        """Make the history of nameless series in their own units, on a clock that never changes."""
        rows, length = context.shape
        nothing = torch.zeros(rows, dtype=torch.long, device=context.device)
        steps = torch.arange(-length, horizon, device=context.device).expand(rows, -1)
        return cls(context, nothing, nothing, steps, context.new_zeros(rows, 1), seasons)

    @property
    def horizon(self) -> int:
        """The number of leads to forecast."""
        return self.steps.shape[1] - self.context.shape[1]

    @property
    def floor(self) -> Tensor:
        """[rows, 1] zero for a series that rests on it, as sales and sunshine do; else -inf."""
        lowest = self.context.nan_to_num(math.inf).amin(1, keepdim=True)
        return self.zero.where(lowest == self.zero, -math.inf)

    def last(self, steps: int) -> "History":
        """Keep at most so many steps of context."""
        start = max(self.context.shape[1] - steps, 0)
        return self.between(start, None)._replace(context=self.context[:, start:])

    def between(self, start: int, end: int | None) -> "History":
        """Keep these steps of everything that runs over the context and the horizon."""
        cut = self.map(lambda part: part[:, start:end] if part.ndim == 3 else part)
        return cut._replace(steps=self.steps[:, start:end])

    def map(self, change: Callable[[Tensor], Tensor]) -> "History":
        """Apply a change to each of its tensors."""

        def changed(part: Any) -> Any:
            return change(part) if isinstance(part, Tensor) else part

        extras = {name: changed(part) for name, part in self.extras.items()}
        return History(*map(changed, self))._replace(extras=extras)


class Batch(NamedTuple):
    """Rows to train on."""

    history: History
    """What is known at each origin."""
    target: Tensor
    """[rows, horizon] the future, standardised like the context, and NaN where missing."""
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

    def without(self, span: slice) -> "Batch":
        """Make these covariates unknown."""
        assert self.history.covariates is not None
        covariates = self.history.covariates.clone()
        covariates[..., span] = torch.nan
        return self.with_history(covariates=covariates)


class RowSource(Protocol):
    """What the pilot needs to know of `Windows`."""

    @property
    def horizon(self) -> int: ...
    @property
    def width(self) -> int: ...
    @property
    def spans(self) -> float: ...


class Batches:
    """The rows that each step trains on."""

    changes_shape = False
    """If the shapes differ between steps, `step` comes as a number. Else it comes as a tensor."""

    def __call__(self, step: Any, slots: Tensor) -> Batch:
        """The rows at these places of the step's global batch."""
        raise NotImplementedError
