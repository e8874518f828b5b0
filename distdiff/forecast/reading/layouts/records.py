"""Formats with a record per series: Monash `.tsf` and GluonTS JSON Lines."""

import json
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from distdiff.config.schema import ReadingConfig
from distdiff.data.calendar import Calendar
from distdiff.data.panel import ranges
from distdiff.errors import DistdiffError, option
from distdiff.forecast.reading.memory import MemoryLimit
from distdiff.forecast.reading.table import Table

_TSF_STEPS = {
    **{"yearly": "YS", "quarterly": "QS", "monthly": "MS", "weekly": "7D", "daily": "D"},
    **{"hourly": "h", "half_hourly": "30min", "minutely": "min", "10_minutes": "10min"},
    "4_seconds": "4s",
}


class _Record(NamedTuple):
    name: Any
    start: str | None
    values: np.ndarray
    attributes: dict[str, Any]


def _tsf(text: str) -> tuple[list[_Record], str | None]:
    head, body = re.split(r"(?im)^@data\s*$", text, maxsplit=1)
    attributes = re.findall(r"(?im)^@attribute\s+(\S+)\s+(\S+)", head)
    step = re.search(r"(?im)^@frequency\s+(\S+)", head)
    records = []
    for number, line in enumerate(line for line in body.splitlines() if line.strip()):
        *fields, values = line.split(":")
        known = dict(zip((name for name, _ in attributes), fields, strict=True))
        start = next((known.pop(name) for name, kind in attributes if kind == "date"), None)
        start = start and re.sub(r" (\d\d)-(\d\d)-", r" \1:\2:", start)
        series = np.array(values.replace("?", "nan").split(","), dtype=float)
        records.append(_Record(known.pop("series_name", number), start, series, known))
    return records, _TSF_STEPS.get(step[1].lower()) if step else None


def _json_lines(text: str) -> tuple[list[_Record], str | None]:
    """A multivariate target, of [dimensions, time], gives a series for each dimension."""
    entries, records = [json.loads(line) for line in text.splitlines() if line.strip()], []
    for number, entry in enumerate(entries):
        name, target = entry.get("item_id", number), np.array(entry["target"], dtype=float)
        if target.ndim not in (1, 2):
            raise ValueError("a target is not a list of numbers")
        rows = (
            {f"{name}/{i}": row for i, row in enumerate(target)}
            if target.ndim == 2
            else {name: target}
        )
        records += [_Record(own, entry.get("start"), values, {}) for own, values in rows.items()]
    return records, entries[0].get("freq")


def read_records(content: bytes, memory: MemoryLimit, notes: list[str]) -> Table | None:
    """A long table whose times count from each series' start, or None for any other format."""
    head = content[:100_000]
    is_tsf = re.search(rb"(?im)^@attribute\s", head) and re.search(rb"(?im)^@data\s*$", head)
    if not (is_tsf or re.match(rb'\s*\{.*"target"\s*:', head)):
        return None
    memory.check(len(content), 2 * (values := content.count(b",")), values)
    try:
        records, frequency = (_tsf if is_tsf else _json_lines)(content.decode())
        starts = [record.start for record in records]
        times = pd.to_datetime(starts, format="mixed") if all(starts) else None
        lengths = np.array([len(record.values) for record in records])
        labels = pd.DataFrame([{"unique_id": r.name, **r.attributes} for r in records])
        cells = labels.take(np.repeat(labels.index, lengths)).reset_index(drop=True)
        cells = cells.assign(
            ds=ranges(0 * lengths, lengths), y=np.concatenate([r.values for r in records])
        )
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        kind = "a Monash .tsf file" if is_tsf else "GluonTS JSON Lines"
        raise DistdiffError(f"The file looks like {kind}, but is damaged ({error}).") from None
    table = Table(cells, np.ones(len(cells), dtype=bool), notes=notes)
    table.implied = {"id_column": "unique_id", "time_column": "ds", "targets": ("y",)}
    if times is not None:
        table.starts, table.step = times.repeat(lengths), frequency
    return table


def with_dates(table: Table, options: ReadingConfig) -> Table:
    """Turn the counted times of records into dates, if their step is known."""
    step = options.frequency or table.step
    if table.starts is None or (step and step.isdigit()):
        return table
    if not step:
        table.notes.append(
            f"The file states no time step ({option('reading.frequency')}), so values are counted."
        )
        return table
    return replace(
        table, cells=table.cells.assign(ds=Calendar.of(step).shift(table.starts, table.cells["ds"]))
    )
