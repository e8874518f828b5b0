"""A standardised panel as tensors."""

import hashlib
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from distdiff.config.schema import DataConfig
from distdiff.data.batch import History
from distdiff.data.calendar import microseconds
from distdiff.data.encoding import Encoding
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.named import application

_PROBE = 15 * 60 * 10**6  # microseconds; clocks change on a quarter of an hour


def _name_key(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=7).digest())


class LocalClock(NamedTuple):
    """The ticks of a zone's clock along series that step in elapsed time, all in microseconds."""

    starts: Tensor
    size: int
    changes: Tensor  # when the offset from UTC changes
    offsets: Tensor  # before the first change, and after each

    @classmethod
    def of(cls, panel: Panel, ahead: int, device: torch.device) -> "LocalClock":
        starts, size = microseconds(panel.starts), panel.calendar.size
        end = (starts + (panel.lengths + ahead) * size).max()
        probes = np.arange(starts.min() // _PROBE, end // _PROBE + 1) * _PROBE
        local = pd.to_datetime(probes, unit="us", utc=True).tz_convert(panel.starts.tz)
        offsets = microseconds(local.tz_localize(None)) - probes
        turns = np.flatnonzero(np.diff(offsets)) + 1
        parts = starts, probes[turns], offsets[np.append(0, turns)]
        first, changes, after = (torch.tensor(part, device=device) for part in parts)
        return cls(first, size, changes, after)

    def ticks(self, series: Tensor, positions: Tensor) -> Tensor:
        instants = self.starts[series, None] + positions * self.size
        offsets = self.offsets[torch.searchsorted(self.changes, instants, right=True)]
        return (instants + offsets) // self.size


class StepTable(NamedTuple):
    """Values for every step of every series, which reach a horizon past its end."""

    values: Any  # [steps of all series, n], an array or a tensor
    starts: Any  # [series] the row of each one's first step
    known: int | None = None
    """If set, only so many columns are known ahead, and nothing is known before a series begins."""

    def at(self, series: Tensor, origin: Tensor, leads: Tensor) -> Tensor:
        """Gather [rows, leads, n] values, with NaN for what is not known at the origin."""
        positions = origin[:, None] + leads
        rows = self.starts[series, None] + positions.clamp(min=0)
        values: Tensor = self.values[rows.clamp(max=len(self.values) - 1)]
        if self.known is None:
            return values
        observed = torch.arange(values.shape[2], device=values.device) >= self.known
        unknown = (positions < 0)[..., None] | ((leads >= 0)[:, None] & observed)
        return values.masked_fill_(unknown, torch.nan)


class DevicePanel:
    """All that is estimated from a series comes from the steps before its position in `ends`."""

    def __init__(
        self,
        panel: Panel,
        ends: np.ndarray,
        scaler: Scaler,
        identities: np.ndarray,
        encoding: Encoding,
        data: DataConfig,
        device: torch.device,
    ) -> None:
        moved = partial(torch.tensor, device=device)
        self.data, self.scaler, self.encoding = data, scaler, encoding
        self.values = torch.as_tensor(scaler.standardise(panel), device=device)
        self.offsets, self.clocks = moved(panel.offsets), moved(panel.clocks)
        self.identities, self.zeros = moved(identities), moved(scaler.zero)
        self.keys = moved(np.array([_name_key(name) for name in panel.names]))
        self.local = LocalClock.of(panel, data.horizon, device) if panel.zoned else None
        self.seasons = panel.calendar.seasons if data.seasons is None else data.seasons

        table = encoding.table(panel, ends, data.horizon) if encoding.columns else None
        by_series, by_step = {}, {}
        if data.own_cycles or encoding.related:
            estimate = application("effects.extras:extras_of")
            by_series, by_step = estimate(panel, ends, encoding, table, data)
        if table:
            by_step["covariates"] = StepTable(table.values, table.starts, encoding.widths[0])
        if table and table.holidays is not None:
            by_step["holidays"] = StepTable(table.holidays[:, None], table.starts)
        self.by_series = {name: moved(values) for name, values in by_series.items()}
        self.by_step = {
            name: StepTable(torch.as_tensor(values, device=device), moved(starts), known)
            for name, (values, starts, known) in by_step.items()
        }

    def history(self, context: Tensor, series: Tensor, origin: Tensor, leads: Tensor) -> History:
        """Add to these rows' context all else that is known of them."""
        extras: dict[str, Any] = {name: own[series] for name, own in self.by_series.items()}
        extras |= {name: own.at(series, origin, leads) for name, own in self.by_step.items()}
        extras["roles"], covariates = self.encoding.roles, extras.pop("covariates", None)
        known = (
            self.identities[series],
            *self.clock(series, origin, leads),
            self.zeros[series, None],
        )
        return History(context, *known, self.seasons, covariates, extras=extras)

    def clock(self, series: Tensor, origin: Tensor, leads: Tensor) -> tuple[Tensor, Tensor]:
        """Give the local clock's tick at each origin, and the ticks from there to each lead."""
        if self.local is None:
            return self.clocks[series] + origin, leads.expand(len(series), -1)
        first = self.local.ticks(series, origin[:, None])
        return first[:, 0], self.local.ticks(series, origin[:, None] + leads) - first
