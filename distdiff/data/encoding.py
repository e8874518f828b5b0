"""Covariates as numbers for the network, on the steps of a panel."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.covariates import Covariates
from distdiff.data.panel import Panel, ranges
from distdiff.data.text import TEXT
from distdiff.errors import DistdiffError, listing, unknown

HOLIDAYS = "holidays"
_MOST_LEVELS = 32  # of a category; rarer ones are treated as unseen


class Column(NamedTuple):
    name: str
    role: str  # known, observed, static or holidays
    centre: float = 0.0
    scale: float = 1.0
    levels: tuple[str, ...] | None = None  # of a category
    shares: tuple[float, ...] = ()  # how common each level is

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)

    @classmethod
    def fit(cls, name: str, role: str, values: pd.Series) -> "Column":
        if values.isna().all():
            raise DistdiffError(f"The covariate {name!r} has no values in the training split.")
        if values.dtype.kind == "f":
            return cls(name, role, float(values.mean()), float(values.std(ddof=0)) or 1.0)
        shares = values.value_counts(normalize=True).head(_MOST_LEVELS)
        return cls(name, role, levels=tuple(shares.index), shares=tuple(shares))

    def encode(self, values: pd.Series) -> np.ndarray:
        """[rows, width], centred, so that zero is the fallback for a gap or an unseen level."""
        if self.levels is None:
            numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
            if (words := values[np.isnan(numbers) & values.notna()]).size:
                raise DistdiffError(
                    f"The covariate {self.name!r} held numbers, but now holds {words.iloc[0]!r}."
                )
            return 2 * np.arcsinh((numbers - self.centre) / self.scale / 2)[:, None]
        codes = pd.Index(self.levels).get_indexer(
            values.astype(TEXT).str.removesuffix(".0" * (values.dtype.kind == "f"))
        )
        table = np.vstack([2 * (np.eye(self.width) - self.shares), np.zeros(self.width)])
        return np.where(values.isna().to_numpy()[:, None], np.nan, table[codes])


def _holidays(place: str, panel: Panel, series: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """How many holidays fall into each step, or on its day if the step is shorter."""
    import holidays

    if panel.calendar.unit == "count":
        raise DistdiffError("Holidays need dates, but the rows of this data are only counted.")
    days, ends = (
        panel.times(series, positions + ahead).tz_localize(None).to_numpy().astype("M8[D]")
        for ahead in (0, 1)
    )
    if panel.calendar.unit in ("slots", "business_day"):
        ends = days
    country, _, region = place.upper().partition("-")
    years = range(days.min().item().year, ends.max().item().year + 1)
    try:
        dates = holidays.country_holidays(country, subdiv=region or None, years=years)
    except NotImplementedError:
        regions = holidays.list_supported_countries(include_aliases=False)
        choices = (
            [f"{country}-{one}" for one in regions[country]] if regions.get(country) else regions
        )
        raise unknown("country or region of holidays", place, choices) from None
    free = np.array(sorted(dates), dtype="M8[D]")
    return np.searchsorted(free, np.maximum(ends, days + 1)) - np.searchsorted(free, days)


class CovariateTable(NamedTuple):
    values: np.ndarray  # [steps of all groups, width], NaN where unknown
    starts: np.ndarray  # [series] the row of each one's first step


@dataclass(frozen=True)
class Encoding:
    """The columns whose future is known come first, then the observed ones."""

    columns: tuple[Column, ...] = ()
    holidays: str | None = None

    @classmethod
    def fit(cls, panel: Panel, reading: ReadingConfig, ends: np.ndarray) -> Self:
        """From the steps before each series' end position."""
        columns = [Column(HOLIDAYS, HOLIDAYS, scale=0.5)] if reading.holidays else []
        if reading.covariates:
            covariates = _required(panel, reading.covariates)
            groups, ticks = (covariates.facts.index.get_level_values(i).to_numpy() for i in (0, 1))
            until = np.full(groups.max() + 1, np.iinfo(np.int64).min)
            np.maximum.at(until, covariates.groups, panel.clocks + ends)
            facts = covariates.facts[ticks < until[groups]]
            for role in ("known", "static", "observed"):
                columns += [Column.fit(name, role, facts[name]) for name in getattr(reading, role)]
        return cls(tuple(columns), reading.holidays)

    @classmethod
    def restored(cls, record: Mapping[str, Any]) -> Self:
        return cls(tuple(Column(*column) for column in record["columns"]), record["holidays"])

    @property
    def widths(self) -> tuple[int, int]:
        """How many numbers a step has that are known ahead, and how many that are not."""
        observed = sum(column.width for column in self.columns if column.role == "observed")
        return sum(column.width for column in self.columns) - observed, observed

    def spans(self) -> Iterator[tuple[Column, slice]]:
        """Where each column's numbers stand."""
        edges = accumulate((column.width for column in self.columns), initial=0)
        return zip(self.columns, (slice(*pair) for pair in pairwise(edges)), strict=True)

    def table(self, panel: Panel, ahead: int) -> CovariateTable:
        """Every step of every group, to `ahead` steps past its last series."""
        named = [column.name for column in self.columns if column.role != HOLIDAYS]
        covariates = _required(panel, named) if named else None
        used, groups = np.unique(
            covariates.groups if covariates else 0 * panel.lengths, return_inverse=True
        )
        spans = pd.DataFrame(
            {"first": panel.clocks, "end": panel.clocks + panel.lengths + ahead}
        ).groupby(groups)
        first, earliest = spans["first"].min().to_numpy(), spans["first"].idxmin().to_numpy()
        lengths = spans["end"].max().to_numpy() - first
        steps = pd.MultiIndex.from_arrays([used.repeat(lengths), ranges(first, lengths)])
        facts = covariates.facts.reindex(steps) if covariates else pd.DataFrame()

        def values(column: Column) -> pd.Series:
            if self.holidays and column.role == HOLIDAYS:
                positions = ranges(0 * lengths, lengths)
                return pd.Series(
                    _holidays(self.holidays, panel, earliest.repeat(lengths), positions)
                )
            if covariates and column.role == "static":
                each = covariates.facts[column.name].groupby(level=0).first()
                return each.reindex(used.repeat(lengths))
            return facts[column.name]

        parts = [column.encode(values(column)).astype(np.float32) for column in self.columns]
        starts = (np.cumsum(lengths) - lengths - first)[groups] + panel.clocks
        return CovariateTable(np.hstack(parts), starts)


def _required(panel: Panel, names: Sequence[str]) -> Covariates:
    absent = [n for n in names if panel.covariates is None or n not in panel.covariates.facts]
    if absent or panel.covariates is None:
        raise DistdiffError(
            f"This data was read without the covariates {listing(absent)}. Name them to "
            "read_series too, or pass the table itself."
        )
    return panel.covariates
