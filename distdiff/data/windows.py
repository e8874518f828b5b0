"""Windows as indices into a panel that lives on the device.

A *window* is a forecast origin; a *row* is one series in one window.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from distdiff.data.batch import Batch, History
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler


def _name_key(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=7).digest())


@dataclass(frozen=True, eq=False)
class DevicePanel:
    """A standardised panel as tensors."""

    values: Tensor
    offsets: Tensor
    identities: Tensor
    clocks: Tensor
    keys: Tensor
    shifts: Tensor | None
    """For each value of a zoned panel, how many ticks the local clock is ahead of UTC."""

    @classmethod
    def of(
        cls, panel: Panel, scaler: Scaler, identities: np.ndarray, device: torch.device
    ) -> "DevicePanel":
        keys = np.array([_name_key(name) for name in panel.names])
        arrays = scaler.standardise(panel), panel.offsets.copy(), identities, panel.clocks.copy()
        shifts = None
        if panel.zoned:
            ahead = [
                (panel.local_ticks(i) - panel.clocks[i] - np.arange(length)).astype(np.int32)
                for i, length in enumerate(panel.lengths)
            ]
            shifts = torch.as_tensor(np.concatenate(ahead), device=device)
        values, offsets, numbers, clocks = (torch.as_tensor(a, device=device) for a in arrays)
        return cls(values, offsets, numbers, clocks, torch.as_tensor(keys, device=device), shifts)


class Windows:
    """The rows whose origins run from `first` to `last`; targets are masked from `end` on."""

    def __init__(
        self,
        panel: DevicePanel,
        first: np.ndarray,
        last: np.ndarray,
        end: np.ndarray,
        context: int,
        horizon: int,
        stride: int = 1,
    ) -> None:
        self.panel, self.context, self.horizon, self.stride = panel, context, horizon, stride
        self.first, self.last, self.end = first, last, end
        self.counts = np.maximum((last - first) // stride + 1, 0)
        self.row_offsets = np.cumsum(self.counts) - self.counts
        self.device = panel.values.device
        self._first, self._end, self._row_offsets = (
            torch.tensor(array, device=self.device) for array in (first, end, self.row_offsets)
        )
        self._leads = torch.arange(-context, horizon, device=self.device)

    @classmethod
    def within(
        cls, panel: DevicePanel, first: np.ndarray, end: np.ndarray, context: int, horizon: int
    ) -> "Windows":
        """All whole targets between `first` and `end`; where none fits, one that is cut short."""
        last = np.minimum(np.maximum(end - horizon, first), end - 1)
        return cls(panel, first, last, end, context, horizon)

    def __len__(self) -> int:
        return int(self.counts.sum())

    @property
    def windows(self) -> int:
        return int(self.counts.max())

    def strided(self, stride: int) -> "Windows":
        bounds = self.first, self.last, self.end
        return Windows(self.panel, *bounds, self.context, self.horizon, stride)

    def spread(self, most: int) -> Tensor:
        """Up to `most` rows, evenly spaced over series and time."""
        count = min(most, len(self))
        # Unequal steps keep the choice from locking on to one hour of the day.
        cell = np.arange(count + 1) * len(self) // max(count, 1)
        jitter = np.arange(count) * 0.6180339887 % 1
        return torch.as_tensor(cell[:-1] + (jitter * np.diff(cell)).astype(np.int64))

    def across(self, windows: int, series: int) -> Tensor:
        """[windows, series] rows: evenly spaced windows, whose series take turns."""
        present = np.flatnonzero(self.counts)
        series = min(series, len(present))
        windows = min(windows, self.windows * len(present) // series)
        turn = np.arange(windows * series).reshape(windows, series)
        chosen = present[turn * max(len(present), turn.size) // turn.size % len(present)]
        place = (np.arange(windows)[:, None] + 0.5) / windows
        return torch.as_tensor(self.row_offsets[chosen] + (place * self.counts[chosen]).astype(int))

    def gather(self, rows: Tensor) -> Batch:
        rows, panel = rows.to(self.device), self.panel
        series = torch.searchsorted(self._row_offsets, rows, right=True) - 1
        origin = self._first[series] + (rows - self._row_offsets[series]) * self.stride
        positions = origin[:, None] + self._leads
        inside = (positions >= 0) & (positions < self._end[series, None])
        values = panel.values[panel.offsets[series, None] + positions * inside]
        context, target = values.where(inside, torch.nan).split([self.context, self.horizon], 1)
        # Nothing can be forecast from inside a gap, so such rows count nowhere.
        target = target.masked_fill(context.isnan().all(1, keepdim=True), torch.nan)
        clock = panel.clocks[series] + origin
        if panel.shifts is not None:
            clock = clock + panel.shifts[panel.offsets[series] + origin - 1]
        key = panel.keys[series] + clock
        return Batch(History(context, panel.identities[series], clock), target, key, series, origin)
