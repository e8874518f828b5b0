"""Covariates as numbers for the network, on the steps of a panel."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from distdiff.config import Config
from distdiff.data.covariates import Covariates
from distdiff.data.panel import Panel, ranges
from distdiff.errors import DistdiffError, listing
from distdiff.named import application

HOLIDAYS = "holidays"
_MOST_LEVELS = 32  # of a category; rarer ones are treated as unseen


class Column(NamedTuple):
    name: str
    role: str  # known, observed, static or holidays
    centre: float = 0.0
    scale: float = 1.0
    levels: tuple[str, ...] | None = None  # of a category
    shares: tuple[float, ...] = ()  # how common each level is
    own: dict[str, Sequence[float]] | None = None  # each group's centre and scale, if they differ
    ending: bool = False  # for holidays: whether a step is taken to be named by its last day
    zone: str | None = None  # for holidays: whose dates count, if not those of the data's clock

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)

    @classmethod
    def fit(cls, name: str, role: str, covariates: Covariates, early: np.ndarray) -> "Column":
        """Fit its scale or levels to the `early` rows, unless the column or one of its levels only
        begins after them."""
        every = covariates.facts[name]
        if every.isna().all():
            raise DistdiffError(f"The covariate {name!r} has no values.")
        values = every if every[early].nunique() < 2 else every[early]
        if values.dtype.kind != "f":
            shares = values.value_counts(normalize=True)
            later = every.value_counts().drop(shares.index) * 0.0
            shares = pd.concat([shares, later]).head(_MOST_LEVELS)
            return cls(name, role, levels=tuple(shares.index), shares=tuple(shares))
        column = cls(name, role, float(values.mean()), float(values.std(ddof=0)) or 1.0)
        # A flag, a series' attribute and a column that all series share mean the same in each.
        if role == "static" or len(covariates.names or ()) < 2 or values.nunique() <= 2:
            return column
        by_time = values.groupby(level=1)
        shared = by_time.count().max() > 1 and not (by_time.max() > by_time.min()).any()
        return column if shared else column._replace(own=column._own(values, covariates))

    def _own(self, values: pd.Series, covariates: Covariates) -> dict[str, Sequence[float]]:
        groups = values.dropna().groupby(level=0)
        centres, scales = groups.mean(), groups.std(ddof=0)
        # What never moved may yet move by a tenth of its size.
        scales = scales.where(groups.max() > groups.min(), centres.abs() / 10).replace(
            0, self.scale
        )
        names = covariates.names or ("",)
        return {names[g]: (c, s) for (g, c), s in zip(centres.items(), scales, strict=True)}

    def per_group(self, covariates: Covariates, early: np.ndarray) -> np.ndarray:
        """[groups, 2] centres and scales. A new group takes them from its `early` rows, if any."""
        names, own = covariates.names or ("",), self.own or {}
        if any(name not in own for name in names):
            values = pd.to_numeric(covariates.facts[self.name], errors="coerce")
            own = self._own(values, covariates) | self._own(values[early], covariates) | own
        return np.array([own.get(name, (self.centre, self.scale)) for name in names])

    def encode(self, values: pd.Series, scaling: np.ndarray | None = None) -> np.ndarray:
        """[rows, width], centred, so that zero is the fallback for a gap or an unseen level."""
        if self.levels is None:
            numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
            if (words := values[np.isnan(numbers) & values.notna()]).size:
                raise DistdiffError(
                    f"The covariate {self.name!r} held numbers, but now holds {words.iloc[0]!r}."
                )
            centre, scale = (self.centre, self.scale) if scaling is None else scaling.T
            return 2 * np.arcsinh((numbers - centre) / scale / 2)[:, None]
        from distdiff.data.text import TEXT  # it needs Arrow, which plain series do not

        words = values.astype(TEXT)
        words = words.str.removesuffix(".0") if values.dtype.kind == "f" else words
        codes = pd.Index(self.levels).get_indexer(words)
        table = np.vstack([2 * (np.eye(self.width) - self.shares), np.zeros(self.width)])
        return np.where(values.isna().to_numpy()[:, None], np.nan, table[codes])


def _early(panel: Panel, covariates: Covariates, ends: np.ndarray) -> np.ndarray:
    """Which rows of the covariates lie before the end position of any series of their group."""
    groups, ticks = (covariates.facts.index.get_level_values(i).to_numpy() for i in (0, 1))
    until = np.full(max(groups.max(), covariates.groups.max()) + 1, np.iinfo(np.int64).min)
    np.maximum.at(until, covariates.groups, panel.clocks + ends)
    return np.asarray(ticks < until[groups])


def _holiday_columns(place: str, panel: Panel) -> list[Column]:
    """Dates do not tell which end of a week names it, so the data may choose between both."""
    calendar, zone = panel.calendar, application("effects.holidays:zone_of_dates")(place, panel)
    column = Column(HOLIDAYS, HOLIDAYS, scale=0.5, ending=calendar.month_end, zone=zone)
    if calendar.unit == "day" and calendar.size > 1:
        return [column, column._replace(name=f"{HOLIDAYS} up to the date", ending=True)]
    return [column]


class CovariateTable(NamedTuple):
    values: np.ndarray  # [steps of all groups, width], NaN where unknown
    starts: np.ndarray  # [series] the row of each one's first step
    holidays: np.ndarray | None = None  # [steps of all groups] the number of each one's name


@dataclass(frozen=True)
class Encoding:
    """The columns whose future is known come first, then the observed ones."""

    columns: tuple[Column, ...] = ()
    holidays: str | None = None
    related: bool | tuple[str, ...] = False

    @classmethod
    def fit(cls, panel: Panel, config: Config, ends: np.ndarray) -> Self:
        """Fit the columns to the steps before each series' end position."""
        reading = config.reading
        columns = _holiday_columns(reading.holidays, panel) if reading.holidays else []
        if reading.covariates:
            covariates = _required(panel, reading.covariates)
            early = _early(panel, covariates, ends)
            for role in ("known", "static", "observed"):
                columns += [Column.fit(n, role, covariates, early) for n in getattr(reading, role)]
        return cls(tuple(columns), reading.holidays, reading.related)

    @classmethod
    def restored(cls, record: Mapping[str, Any], related: bool | tuple[str, ...]) -> Self:
        columns = tuple(Column(*column) for column in record["columns"])
        return cls(columns, record["holidays"], related)

    @property
    def widths(self) -> tuple[int, int]:
        """How many numbers a step has that are known ahead, and how many that are not."""
        observed = sum(column.width for column in self.columns if column.role == "observed")
        return sum(column.width for column in self.columns) - observed, observed

    @cached_property
    def roles(self) -> tuple[str, ...]:
        """The role of each number of a step.

        A known category's first level is followed by its others.
        """
        roles: list[str] = []
        for column in self.columns:
            if column.levels and column.role == "known":
                roles += ["category", *["level"] * (column.width - 1)]
            else:
                roles += ["known" if column.role == HOLIDAYS else column.role] * column.width
        return tuple(roles)

    def spans(self) -> Iterator[tuple[Column, slice]]:
        """Where each column's numbers stand."""
        edges = accumulate((column.width for column in self.columns), initial=0)
        return zip(self.columns, (slice(*pair) for pair in pairwise(edges)), strict=True)

    def units(self, panel: Panel, ends: np.ndarray) -> np.ndarray:
        """[series, width] what one deviation of a series' own means in terms that all share. For a
        column like a price, that is its share of the series' usual value."""
        units = np.ones((len(panel), sum(self.widths)))
        for column, span in self.spans():
            if column.own and (given := panel.covariates):
                each = column.per_group(given, _early(panel, given, ends))
                centres, scales = each[given.groups].T
                usual = centres if (centres > scales).all() else column.scale
                units[:, span.start] = scales / usual
        return units

    def table(self, panel: Panel, ends: np.ndarray, ahead: int) -> CovariateTable:
        """Every step of every group, to `ahead` steps past its last series."""
        named = [column.name for column in self.columns if column.role != HOLIDAYS]
        covariates = _required(panel, named) if named else None
        used, groups = np.unique(
            covariates.groups if covariates else 0 * panel.lengths, return_inverse=True
        )
        spans = pd.DataFrame({"first": panel.clocks, "end": panel.ends + ahead}).groupby(groups)
        first, earliest = spans["first"].min().to_numpy(), spans["first"].idxmin().to_numpy()
        lengths = spans["end"].max().to_numpy() - first
        steps = pd.MultiIndex.from_arrays([used.repeat(lengths), ranges(first, lengths)])

        free = {
            column.name: application("effects.holidays:holidays_in")(
                self.holidays, panel, earliest, lengths, column.ending, column.zone
            )
            for column in self.columns
            if column.role == HOLIDAYS
        }

        def values(column: Column) -> pd.Series:
            if column.role == HOLIDAYS:
                return pd.Series(free[column.name][0])
            assert covariates
            if column.role == "static":
                each = covariates.facts[column.name].groupby(level=0).first()
                return each.reindex(used.repeat(lengths))
            return covariates.on_steps(column.name, steps, ahead=column.role == "known")

        def scaling(column: Column) -> np.ndarray | None:
            if not (column.own and covariates):
                return None
            each = column.per_group(covariates, _early(panel, covariates, ends))
            return each[used.repeat(lengths)]

        parts = [c.encode(values(c), scaling(c)).astype(np.float32) for c in self.columns]
        starts = (np.cumsum(lengths) - lengths - first)[groups] + panel.clocks
        return CovariateTable(np.hstack(parts), starts, free[HOLIDAYS][1] if free else None)


def _required(panel: Panel, names: Sequence[str]) -> Covariates:
    absent = [n for n in names if panel.covariates is None or n not in panel.covariates.facts]
    if absent or panel.covariates is None:
        raise DistdiffError(
            f"This data was read without the covariates {listing(absent)}. Name them to "
            "read_series too, or pass the table itself."
        )
    return panel.covariates
