"""A study's file: which models to train, how to measure them, and what to show."""

from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeVar

from pydantic import ValidationError

from distdiff.config import Config, build_config, changed, dump_config
from distdiff.config.catalogue import data_folder, dataset_title
from distdiff.config.files import named_or_own, read_yaml
from distdiff.config.loading import SOURCE_KEYS, data_file, settings_of, source_name
from distdiff.config.schema import Section
from distdiff.display.tables import SUFFIXES
from distdiff.errors import DistdiffError
from distdiff.migrations import migrate
from distdiff.settings import Settings, flatten

Measure = Literal[
    "scores",
    "validation",
    "sums",
    "tracked",
    "drift",
    "by_step",
    "history",
    "fans",
    "baselines",
    "last_horizon",
    "rolling",
    "windows",
    "path_sums",
    "speed",
]
_Kind = TypeVar("_Kind", bound=Section)
BUDGET = "budget.json"
"""Beside the result files, it holds the note of the budget that made them."""
Grid = dict[str, list[Any] | dict[str, dict[str, Any]]]
"""Axes: a config key with its values, or any name with `label: settings` pairs."""


def _read(kind: type[_Kind], name: str, folder: str) -> _Kind:
    word = kind.__name__.lower()
    path = named_or_own(word, f"configs/{folder}", name)
    try:
        return kind.model_validate(migrate(word, read_yaml(path), path))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise DistdiffError(f"{path} is not a {word}: {place}: {first['msg']}.") from None


class Budget(Section):
    """Smaller sizes for any study. They beat the study's own settings."""

    note: str = ""
    """Stands under every table that was made with it."""
    settings: dict[str, Any] = {}
    models: dict[str, dict[str, Any]] = {}
    """Further settings for a preset or a baseline, by its name."""

    @classmethod
    def read(cls, name: str) -> "Budget":
        return _read(Budget, name, "budgets")

    def of(self, model: str) -> Settings:
        return flatten(self.settings) | flatten(self.models.get(model, {}))


class TableSpec(Section):
    measure: Measure | list[Measure] = "scores"
    """Several are joined on the labels."""
    rows: list[str]
    across: str | None = None
    """A label whose values stand side by side."""
    values: list[str]
    only: dict[str, Any] = {}
    """Labels with the value, or the list of values, that a row must have to be shown."""
    mean: Literal["arithmetic", "geometric"] = "arithmetic"
    ratio: bool = False
    """Show the geometric mean of measured over quoted."""
    against: list[str] = []
    """Rivals whose quoted columns, such as `TiRex_MASE_quoted`, a ratio takes for the paper's."""

    @property
    def measures(self) -> list[Measure]:
        return self.measure if isinstance(self.measure, list) else [self.measure]


class Chart(Section):
    measure: Measure = "scores"
    x: str = "lead"
    y: list[str] = []
    """A panel each; none for fans."""
    lines: str | None = None
    panels: str | None = None
    log_x: bool = False


class Quoted(Section):
    source: str
    author: str = "the paper"
    values: str
    """CSV, joined to the results on the labels that it has."""


class SeriesFile(Section):
    """A file under DISTDIFF_DATA, whose end is held out."""

    path: str
    settings: dict[str, Any] = {}
    frequency: str | None = None
    """The step of a file without dates. Its series all end together, unless `start` is given."""
    start: str | None = None
    season: int = 1
    """The lag of the naive forecast in MASE."""
    test_steps: int | None = None
    """How much is held out, where that is more than a horizon."""


class StudyMethod(Section):
    settings: dict[str, Any] = {}
    pretrained: bool = False
    covariates: bool = True
    """Whether a pretrained model is given those that a file names. It takes no static ones."""
    tune: str | None = None
    """A time budget, such as `5m`, for a search in place of a fit."""
    update_every: int | None = None
    track: bool = False


class Point(NamedTuple):
    labels: dict[str, Any]
    config: Config


def _points(grid: Grid) -> Iterator[tuple[dict[str, Any], Settings]]:
    axes = [
        [({name: label}, flatten(settings)) for label, settings in axis.items()]
        if isinstance(axis, dict)
        else [({name.rpartition(".")[2]: value}, {name: value}) for value in axis]
        for name, axis in grid.items()
    ]
    for choice in product(*axes):
        labels = {name: label for part, _ in choice for name, label in part.items()}
        yield labels, {key: value for _, part in choice for key, value in part.items()}


class Study(Section):
    title: str
    settings: dict[str, Any] = {}
    train: list[Grid] = [{}]
    """Each point of each grid is one model."""
    score: Grid = {}
    """Settings under which each model is measured, all on the same windows."""
    baselines: list[str] = []
    baseline_settings: dict[str, Any] = {}
    """They beat the grids', so a baseline runs once for all the models that they make alike."""
    files: dict[str, SeriesFile] = {}
    methods: dict[str, StudyMethod] = {}
    """Each is fitted to each of `files` as a user would, with its end held back."""
    timed: bool = False
    """Measure one model at a time, after all training."""
    tables: dict[str, TableSpec]
    figures: dict[str, Chart] = {}
    quoted: Quoted | None = None
    overrides: dict[str, Any] = {}
    """Settings from the command line, which beat all else."""
    axes: dict[str, list[Any]] = {}
    """Axes from the command line, which join every grid."""
    budget: Budget = Budget()
    """The budget that the command line names."""

    @classmethod
    def read(cls, name: str) -> "Study":
        return _read(Study, name, "studies")

    @property
    def alone(self) -> bool:
        """Whether each measurement needs the machine to itself."""
        return self.timed or any(method.tune for method in self.methods.values())

    @property
    def measures(self) -> list[Measure]:
        shown = [measure for table in self.tables.values() for measure in table.measures]
        return list(dict.fromkeys([*shown, *(chart.measure for chart in self.figures.values())]))

    @property
    def outputs(self) -> set[str]:
        """The names of the files that it writes."""
        tables = (f"{name}{suffix}" for name in self.tables for suffix in SUFFIXES.values())
        figures = (f"{name}.png" for name in self.figures)
        return {BUDGET, *tables, *figures, *(f"{measure}.csv" for measure in self.measures)}

    @property
    def data_files(self) -> set[Path | None]:
        own = {data_folder() / file.path for file in self.files.values()}
        return {*own, *(data_file(config) for _, config in self.models())}

    @property
    def seeds(self) -> list[Settings]:
        """The settings of each seed that `files` and `methods` are run with."""
        return [{"training.seed": seed} for seed in self.axes.get("training.seed", ())] or [{}]

    @property
    def _shown(self) -> set[str | None]:
        """The labels that tell rows and lines apart."""
        labels: set[str | None] = {"dataset", "horizon", "seed"}
        for table in self.tables.values():
            labels |= {*table.rows, table.across, *table.only}
        return labels.union(*({one.x, one.lines, one.panels} for one in self.figures.values()))

    def varied(
        self, axes: Mapping[str, list[Any]], overrides: Settings, budget: Budget | None = None
    ) -> Self:
        update = {"axes": dict(axes), "overrides": overrides, "budget": budget or self.budget}
        return self.model_copy(update=update)

    def config(self, *layers: Mapping[str, Any], baseline: str | None = None) -> Config:
        """Build one model's config from the study's settings, these, the budget's and the
        overrides."""
        own = [self.settings, *layers, self.baseline_settings if baseline else {}]
        plain = build_config(*own, self.overrides)
        # As on a benchmark, no preset's guard may give a file's scores another unit.
        unit = {"data.guard": False} if plain.data.path else {}
        return build_config(unit, *own, self.budget.of(baseline or plain.preset), self.overrides)

    def _free(self, grid: Grid) -> Grid:
        """Leave out any axis that the overrides fix."""
        fixed = {*self.overrides, *(SOURCE_KEYS if self.overrides.keys() & SOURCE_KEYS else ())}
        return {name: axis for name, axis in grid.items() if name not in fixed}

    def models(self, baseline: str | None = None) -> list[Point]:
        """Grids that were told apart by a data set, say, coincide once that is replaced. A row then
        comes from one of them: that which names its data set, or else the first."""
        rows: dict[str, list[tuple[tuple[int, int], Point]]] = {}
        for index, grid in enumerate(self.train):
            replaced = grid.keys() & {*self.axes} | grid.keys() - self._free(grid).keys()
            for labels, settings in _points(self._free({**grid, **self.axes})):
                config = self.config(settings, baseline=baseline)
                labels |= {
                    "dataset": dataset_title(source_name(config)),
                    "horizon": config.data.horizon,
                    "preset": config.preset,
                    "seed": config.training.seed,
                }
                named = sum(settings_of(config).get(key) in grid[key] for key in replaced)
                rank = (named, -index) if replaced else (0, 0)
                row = str(sorted((k, str(v)) for k, v in labels.items() if k in self._shown))
                rows.setdefault(row, []).append((rank, Point(labels, config)))
        best = {row: max(rank for rank, _ in found) for row, found in rows.items()}
        points = (
            point for row, found in rows.items() for rank, point in found if rank == best[row]
        )
        return list({dump_config(point.config): point for point in points}.values())

    def scorings(self, trained: Config) -> list[Point]:
        return [
            Point(labels, changed(trained, settings | self.overrides))
            for labels, settings in _points(self._free(self.score))
        ]
