"""A standardised panel as tensors."""

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from distdiff.config.schema import DataConfig
from distdiff.data.batch import History
from distdiff.data.calendar import microseconds
from distdiff.data.cycles import own_cycles
from distdiff.data.encoding import Encoding
from distdiff.data.panel import Panel
from distdiff.data.related import Relations, relations
from distdiff.data.scaling import Scaler
from distdiff.data.seasons import strongest_period
from distdiff.data.spikes import without_faults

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


@dataclass(frozen=True, eq=False)
class DevicePanel:
    data: DataConfig
    values: Tensor
    offsets: Tensor
    identities: Tensor
    clocks: Tensor
    keys: Tensor
    zeros: Tensor
    local: LocalClock | None
    seasons: tuple[float, ...]
    encoding: Encoding
    covariates: tuple[Tensor, Tensor] | None
    """The parts of a `CovariateTable`."""
    cycles: tuple[Tensor, Tensor] | None
    """The parts of the series' own `Cycles`."""
    periods: Tensor | None
    """Each series' own season, or 0, where neither a calendar nor a setting gives one."""
    holidays: Tensor | None
    """The numbers of their names, on the steps of `covariates`."""
    slopes: Tensor | None
    borrowed: tuple[Tensor, Tensor] | None
    """These two are the parts of the `Relations`."""

    @classmethod
    def of(
        cls,
        panel: Panel,
        ends: np.ndarray,
        scaler: Scaler,
        identities: np.ndarray,
        encoding: Encoding,
        data: DataConfig,
        device: torch.device,
    ) -> "DevicePanel":
        """All that is estimated from a series comes from the steps before its end position."""
        keys = np.array([_name_key(name) for name in panel.names])
        parts = panel.offsets, identities, panel.clocks, keys, scaler.zero
        values = torch.as_tensor(scaler.standardise(panel), device=device)
        offsets, numbers, clocks, names, zeros = (torch.tensor(a, device=device) for a in parts)
        local = LocalClock.of(panel, data.horizon, device) if panel.zoned else None
        seasons = panel.calendar.seasons if data.seasons is None else data.seasons
        periods, each = None, [seasons] * len(panel)
        sound = without_faults(panel) if data.guard and data.own_cycles else panel
        if data.own_cycles and data.seasons is None and panel.calendar.unit == "count":
            each = [strongest_period(sound, ends, [index]) for index in range(len(panel))]
            periods = torch.tensor([max(own, default=0) for own in each], device=device)

        def moved(table: tuple[np.ndarray, np.ndarray] | None) -> tuple[Tensor, Tensor] | None:
            if table is None:
                return None
            return torch.as_tensor(table[0], device=device), torch.tensor(table[1], device=device)

        table = encoding.table(panel, ends, data.horizon) if encoding.columns else None
        related = Relations(None, None)
        if encoding.related:
            related = relations(sound, ends, encoding, table, seasons, data.horizon)
        holidays, slopes = (
            None if one is None else torch.tensor(one, device=device)
            for one in (table.holidays if table else None, related.slopes)
        )
        covariates, effects = (
            moved(table and table[:2]),
            (holidays, slopes, moved(related.borrowed)),
        )
        cycles = moved(own_cycles(sound, ends, each, data.horizon) if data.own_cycles else None)
        identity = offsets, numbers, clocks, names, zeros
        return cls(
            data, values, *identity, local, seasons, encoding, covariates, cycles, periods, *effects
        )

    def around(self, history: History, series: Tensor, origin: Tensor, leads: Tensor) -> History:
        """With all that is known of these rows beside their values. What is only observed is hidden
        from the origin on."""
        positions = origin[:, None] + leads

        def at(table: Tensor, starts: Tensor) -> Tensor:
            return table[(starts[series, None] + positions.clamp(min=0)).clamp(max=len(table) - 1)]

        def hidden(values: Tensor, known: int) -> Tensor:
            observed = torch.arange(values.shape[2], device=values.device) >= known
            unknown = (positions < 0)[..., None] | ((leads >= 0)[:, None] & observed)
            return values.masked_fill_(unknown, torch.nan)

        parts: dict[str, Any] = {"roles": self.encoding.roles}
        if self.covariates:
            parts["covariates"] = hidden(at(*self.covariates), self.encoding.widths[0])
            parts["holidays"] = (
                None if self.holidays is None else at(self.holidays, self.covariates[1])
            )
        parts["cycles"] = self.cycles and at(*self.cycles)
        parts["borrowed"] = self.borrowed and hidden(at(*self.borrowed), 1)
        own = {"periods": self.periods, "slopes": self.slopes}
        parts |= {name: part[series] for name, part in own.items() if part is not None}
        return history._replace(**parts)

    def clock(self, series: Tensor, origin: Tensor, leads: Tensor) -> tuple[Tensor, Tensor]:
        """The local clock's tick at each origin, and the ticks from there to each of the leads."""
        even = leads.expand(len(series), -1)
        if self.local is None:
            return self.clocks[series] + origin, even
        if not self.data.follow_clock:
            return self.local.ticks(series, origin[:, None] - 1)[:, 0] + 1, even
        first = self.local.ticks(series, origin[:, None])
        return first[:, 0], self.local.ticks(series, origin[:, None] + leads) - first
