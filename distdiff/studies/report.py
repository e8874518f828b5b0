"""A study's tables and figures, made from its result files alone."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd

from distdiff.display.columns import QUOTED, spell, title
from distdiff.display.figures import save_figure
from distdiff.display.tables import SUFFIXES, render
from distdiff.errors import DistdiffError, unknown
from distdiff.storage import write_atomically
from distdiff.studies.charts import draw_chart
from distdiff.studies.spec import BUDGET, Measure, Study, TableSpec

_BLANK = "–"
_ENDINGS = {"markdown": "\n{}\n", "latex": "% {}\n", "csv": ""}
_SIZES = ("windows", "stride", "samples", "drifts")  # no seed changes them, or they count seeds


def _quoted(study: Study) -> tuple[pd.DataFrame, list[str]]:
    """The paper's values, and the labels that they depend on."""
    if not study.quoted:
        return pd.DataFrame(), []
    quoted = pd.read_csv(io.StringIO(study.quoted.values), skipinitialspace=True)
    return quoted, [name for name in quoted if not name.endswith(QUOTED)]


def _results(study: Study, measures: list[Measure], folder: Path, shown: list[str]) -> pd.DataFrame:
    """The measured rows, with the paper's values in columns of their own."""
    paths = [folder / f"{measure}.csv" for measure in measures]
    if missing := [path for path in paths if not path.is_file()]:
        raise DistdiffError(f"{missing[0]} is missing. Run the study without --report first.")
    parts = [pd.read_csv(path, keep_default_na=False, na_values=[""]) for path in paths]
    frame = pd.concat(parts, ignore_index=True)
    quoted, keys = _quoted(study)
    if keys and all(name in frame for name in keys):
        frame = frame.merge(quoted, on=keys, how="left")
    axes = [name.rpartition(".")[2] for grid in (*study.train, study.score) for name in grid]
    for name in shown:
        if not {name, name + QUOTED} & {*frame, *axes} and not study.overrides:
            raise unknown("column of the study", name, frame)
    return frame


def _cell(group: pd.DataFrame, name: str, rival: str | None, geometric: bool) -> str:
    """The mean, with its deviation if there are several seeds; or its ratio to a rival's."""
    quoted = (f"{rival}_{name.upper()}" if rival else name) + QUOTED
    ratio = rival is not None
    values = group[name] / group.get(quoted, np.nan) if ratio else group[name]
    by_seed = values.groupby(group["seed"])
    means = by_seed.agg(lambda v: np.exp(np.log(v).mean()) if geometric else v.mean()).dropna()
    if means.empty:
        return _BLANK
    spread = len(means) > 1 and not name.endswith(QUOTED) and name not in _SIZES
    name = "ratio" if ratio else name
    return spell(name, means.mean()) + (f" ± {spell(name, means.std())}" if spread else "")


def table_rows(table: TableSpec, frame: pd.DataFrame) -> list[list[str]]:
    for name, value in table.only.items():
        frame = frame[frame[name].isin(value if isinstance(value, list) else [value])]
    labels = [name for name in table.rows if name in frame] or ["dataset"]
    across = frame[table.across] if table.across in frame else pd.Series("", frame.index)
    geometric = table.ratio or table.mean == "geometric"
    suffixes = ("",) if table.ratio else ("", QUOTED)
    rivals: list[str | None] = [*(table.against or [""])] if table.ratio else [None]
    columns = [
        (side, name + suffix, rival)
        for rival in rivals
        for name in table.values
        for suffix in suffixes
        for side in across.unique()
        if name + suffix in frame and frame.loc[across == side, name + suffix].notna().any()
    ]
    header = [
        title(name, side) + f" / {rival or 'paper'}'s" * table.ratio
        for side, name, rival in columns
    ]
    rows = [[*map(title, labels), *header]]
    for key, group in frame.groupby(labels, sort=False, dropna=False):
        sides = across[group.index]
        cells = [
            _cell(group[sides == side], name, rival, geometric) for side, name, rival in columns
        ]
        rows.append([*(f"{v:g}" if isinstance(v, float) else str(v) for v in key), *cells])
    return rows


def write_report(study: Study, folder: Path) -> list[list[list[str]]]:
    """Returns the rows of each table."""
    tables, path = [], folder / BUDGET
    budget = json.loads(path.read_bytes())["note"] if path.is_file() else ""
    note = f"Quoted from {study.quoted.author}: {study.quoted.source}." if study.quoted else ""
    for name, table in study.tables.items():
        frame = _results(study, table.measures, folder, [*table.rows, *table.values])
        tables.append(rows := table_rows(table, frame))
        quotes = note and (table.ratio or any("quoted" in heading for heading in rows[0]))
        notes = " ".join([budget, note if quotes else ""]).split()
        for form, suffix in SUFFIXES.items():
            ending = _ENDINGS[form].format(" ".join(notes)) if notes else ""
            write_atomically(folder / f"{name}{suffix}", render(rows, form) + ending)
    for name, chart in study.figures.items():
        frame = _results(study, [chart.measure], folder, [chart.x, *chart.y])
        figure = draw_chart(chart, frame, study.title, _quoted(study)[1])
        save_figure(figure, folder / f"{name}.png")
    return tables
