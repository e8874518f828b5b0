"""Windows as indices into a panel that lives on the device.

A *window* is a forecast origin; a *row* is one series in one window. An index stands for one row.
Under `data.whole_windows` it stands for all rows of a window, so that no shard, chunk or batch of
indices can split one.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from distdiff.data.batch import Batch
from distdiff.data.device import DevicePanel
from distdiff.data.outliers import spikes
from distdiff.data.panel import ranges

_LEAST_WINDOWS = 4


@dataclass(eq=False)
class Windows:
    """The rows whose origins run from `first` to `last`; targets are masked from `end` on."""

    panel: DevicePanel
    first: np.ndarray
    last: np.ndarray
    end: np.ndarray
    context: int
    horizon: int
    stride: int = 1
    whole: bool = True
    """Whether an index stands for a whole window, where the data is read in whole windows."""

    def __post_init__(self) -> None:
        self.counts = np.maximum((self.last - self.first) // self.stride + 1, 0)
        self.row_offsets = np.cumsum(self.counts) - self.counts
        self.width = len(self.first) if self.whole and self.panel.data.whole_windows else 1
        self.device = self.panel.values.device
        moved = partial(torch.tensor, device=self.device)
        self._first, self._end = moved(self.first), moved(self.end)
        self._row_offsets = moved(self.row_offsets)
        self._leads = torch.arange(-self.context, self.horizon, device=self.device)

    @classmethod
    def within(
        cls, panel: DevicePanel, first: np.ndarray, end: np.ndarray, context: int, horizon: int
    ) -> "Windows":
        """All whole targets between `first` and `end`; where none fits, one that is cut short."""
        last = np.minimum(np.maximum(end - horizon, first), end - 1)
        return cls(panel, first, last, end, context, horizon)

    def __len__(self) -> int:
        return self.rows // self.width

    @property
    def rows(self) -> int:
        return int(self.counts.sum())

    @property
    def _indexed(self) -> np.ndarray:
        """The counts of the series that have indices. Whole windows go by the first series'."""
        return self.counts[: len(self.counts) // self.width]

    @property
    def windows(self) -> int:
        return int(self.counts.max())

    @property
    def spans(self) -> float:
        """How many horizons they cover."""
        return 1 + (self.windows - 1) * self.stride / self.horizon

    def with_context(self, context: int) -> "Windows":
        return replace(self, context=context)

    def by_rows(self) -> "Windows":
        """Give each row an index, even where the data is read in whole windows."""
        return replace(self, whole=False)

    def strided(self, stride: int) -> "Windows":
        return replace(self, stride=stride)

    def without(self, series: np.ndarray) -> "Windows":
        """Leave out every outcome of the series in this mask. Whole windows keep them as gaps."""
        last = np.where(series & (self.width == 1), self.first - 1, self.last)
        return replace(self, last=last, end=np.where(series, self.first, self.end))

    def halves(self) -> list["Windows"]:
        """Split each series' origins into the earlier and the later ones."""
        middle = (self.first + self.last) // 2
        return [replace(self, last=middle), replace(self, first=middle + 1)]

    def evenly_spaced(self, most: int) -> Tensor:
        """Indices of up to `most` rows or a few whole windows, spread over series and time."""
        count = min(max(most // self.width, min(most, _LEAST_WINDOWS)), len(self))
        # Unequal steps keep the choice from locking on to one hour of the day.
        cell = np.arange(count + 1) * len(self) // max(count, 1)
        jitter = np.arange(count) * 0.6180339887 % 1
        return torch.as_tensor(cell[:-1] + (jitter * np.diff(cell)).astype(np.int64))

    def across(self, windows: int, series: int) -> Tensor:
        """[windows, series] indices: evenly spaced windows, whose series take turns."""
        present = np.flatnonzero(self._indexed)
        series = min(series, len(present))
        windows = min(windows, self.windows * len(present) // series)
        turn = np.arange(windows * series).reshape(windows, series)
        chosen = present[turn * max(len(present), turn.size) // turn.size % len(present)]
        place = (np.arange(windows)[:, None] + 0.5) / windows
        return torch.as_tensor(self.row_offsets[chosen] + (place * self.counts[chosen]).astype(int))

    def at_shared_origins(self, most: int) -> Tensor:
        """[windows, series] indices at equal distances from the last origins; -1 for none."""
        back = np.unique(np.linspace(0, self.windows - 1, min(most, self.windows)).round())
        place = self._indexed - 1 - back[::-1, None].astype(np.int64)
        return torch.as_tensor(np.where(place >= 0, self.row_offsets[: place.shape[1]] + place, -1))

    def by_time(self) -> tuple[Tensor, Tensor]:
        """All indices in the order of their origins, and those origins on the local clock."""
        counts = self._indexed
        series = np.repeat(np.arange(len(counts)), counts)
        origin = self.first[series] + ranges(0 * counts, counts) * self.stride
        owners, origins = (torch.tensor(part, device=self.device) for part in (series, origin))
        clock = self.panel.clock(owners, origins, self._leads[:1])[0].cpu()
        clock, rows = clock.sort(stable=True)
        return rows, clock

    def gather(self, rows: Tensor, *, guarded: bool = True) -> Batch:
        rows = rows.to(self.device)
        if self.width > 1:
            rows = (rows[:, None] % self.windows + self._row_offsets).flatten()
        series = torch.searchsorted(self._row_offsets, rows, right=True) - 1
        origin = self._first[series] + (rows - self._row_offsets[series]) * self.stride
        return self.at(series, origin, self.horizon, guarded=guarded)

    def at(self, series: Tensor, origin: Tensor, horizon: int, *, guarded: bool = True) -> Batch:
        """The rows of these series and origins, with at most the windows' own horizon."""
        panel, leads = self.panel, self._leads[: self.context + horizon]
        positions = origin[:, None] + leads
        inside = (positions >= 0) & (positions < self._end[series, None])
        places = panel.offsets[series, None] + positions * inside
        values = panel.values.index_select(0, places.flatten()).view(places.shape)
        context, target = values.where(inside, torch.nan).split([self.context, horizon], 1)
        # Nothing can be forecast from inside a gap, so such rows count nowhere.
        target = target.masked_fill(context.isnan().all(1, keepdim=True), torch.nan)
        history = panel.history(context, series, origin, leads)._replace(rows_per_window=self.width)
        if panel.data.guard and guarded:
            history = history._replace(context=context.masked_fill(spikes(history), torch.nan))
        return Batch(history, target, panel.keys[series] + history.clock, series, origin)


def coprime_stride(least: float, season: int) -> int:
    """A stride that shares a factor with the season would score only some hours of the day."""
    return next(s for s in itertools.count(max(1, math.ceil(least))) if math.gcd(s, season) == 1)
