"""`distdiff inspect`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument

from distdiff.cli import options as flag
from distdiff.config import Config, changed
from distdiff.display.terminal import grid, out
from distdiff.errors import listing, option, warn
from distdiff.settings import Settings

_LISTED_SERIES = 20
_CHOICES = {
    "header_row": "Header row",
    "layout": "Layout",
    "time_column": "Time",
    "time_format": "Its format",
    "date_order": "Date order",
    "decimal": "Decimal",
    "missing": "No value",
    "id_column": "Keys",
    "targets": "Targets",
    "frequency": "Calendar",
}


@flag.with_flags(*flag.READING)
def inspect(
    flags: Settings,
    file: Annotated[Path, Argument(help="CSV, TSV, gzip, Parquet or Excel.", show_default=False)],
    as_json: flag.Json = False,
    assignments: flag.Assignments = None,
) -> None:
    """Show how a file is read: each guess with its flag, the series, and anything doubtful."""
    options = changed(Config(), flags | flag.assigned(assignments, ("reading.",))).reading

    from distdiff.forecast.reading import read_panel

    report = read_panel(file, options).describe()
    if as_json:
        print(json.dumps(report, indent=2))
        return
    series = report["series"]
    times = [str(one[edge]) for one in series for edge in ("start", "end")]
    idle = "T00:00:00" if all("T00:00:00" in time for time in times) else ""
    rows = [
        [
            one["name"],
            *(str(one[edge]).replace(idle, "").replace("T", " ") for edge in ("start", "end")),
            *(f"{one[count]:,}" for count in ("length", "missing")),
            f"{one['mean']:.5g}",
        ]
        for one in series[:_LISTED_SERIES]
    ]
    out.print(f"{len(series):,} series")
    for key, title in _CHOICES.items():
        if (value := report["reading"][key]) is not None:
            shown = (
                (listing(value) or "none") if isinstance(value, list | tuple) else value or "none"
            )
            out.print(f"  {title:<12}{shown}  ({option(f'reading.{key}')})")
    out.print(grid([["Series", "Start", "End", "Length", "Missing", "Mean"], *rows]))
    if len(series) > _LISTED_SERIES:
        out.print(f"and {len(series) - _LISTED_SERIES:,} more; --json lists them all.")
    for warning in report["warnings"]:
        warn(warning)
