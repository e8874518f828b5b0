"""`distdiff forecast` and `distdiff inspect`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from distdiff.cli import options as flag
from distdiff.config import Config, changed
from distdiff.config.loading import given
from distdiff.display.terminal import grid, out, say
from distdiff.errors import DistdiffError, warn

_LISTED_SERIES = 20


def forecast(
    run: flag.Run,
    path: Annotated[
        Path, Option("--out", help="Table to write: CSV, TSV, Parquet or Excel.", metavar="FILE")
    ],
    data: Annotated[
        Path | None, Option(help="History to continue; by default the run's own.", metavar="FILE")
    ] = None,
    quantiles: Annotated[str, Option(help="Levels.", metavar="LIST")] = "0.05,0.5,0.95",
    plot: Annotated[Path | None, Option(help="Also draw history and fan.", metavar="FILE")] = None,
    sampler: flag.Sampler = None,
    seed: flag.Seed = None,
    non_negative: Annotated[
        bool, Option("--non-negative", help="Keep series that are never negative so.")
    ] = False,
    assignments: flag.Assignments = None,
    time_column: flag.TimeColumn = None,
    id_column: flag.IdColumn = None,
    targets: flag.Targets = None,
    frequency: flag.Frequency = None,
    timezone: flag.Timezone = None,
    date_order: flag.DateOrder = None,
) -> None:
    """Forecast the horizon after the end of each series."""
    settings = {"evaluation.sampler": sampler or "calibrated", "runtime.precision": "float32"}
    settings |= given({"evaluation.seed": seed})
    settings |= flag.reading_settings(
        time_column, id_column, targets, frequency, timezone, date_order
    )
    settings |= flag.assigned(assignments, ("reading.", "evaluation.", "runtime."))
    asked = changed(Config(), settings)

    from distdiff.data.sources import load_panel
    from distdiff.display.figures import image_format, save_figure
    from distdiff.forecasting.export import table_format, write_forecast
    from distdiff.forecasting.plots import forecast_figure
    from distdiff.forecasting.tables import NextHorizon, checked_levels
    from distdiff.forecasting.trained import TrainedModel
    from distdiff.runtime.hardware import best_device, tune_process

    levels = checked_levels(quantiles.split(","))
    tune_process(asked.runtime.threads)
    model = TrainedModel.load(run, best_device())
    config = changed(model.config, settings)
    table_format(path)
    if plot:
        image_format(plot)
    if path.resolve() in [Path(source).resolve() for source in (data, config.data.path) if source]:
        raise DistdiffError(f"--out {path} would overwrite the data. Choose another file.")

    panel = model.read(data, asked.reading) if data else load_panel(config)
    table = NextHorizon.of(model, config, panel, non_negative=non_negative).quantiles(levels)
    write_forecast(table, path)
    say(f"Wrote {config.data.horizon} steps of {table['unique_id'].nunique():,} series to {path}.")
    if plot:
        save_figure(forecast_figure(panel, table), plot)
        say(f"Drew them in {plot}.")


def inspect(
    file: Annotated[Path, Argument(help="CSV, TSV, gzip, Parquet or Excel.", show_default=False)],
    as_json: flag.Json = False,
    assignments: flag.Assignments = None,
    time_column: flag.TimeColumn = None,
    id_column: flag.IdColumn = None,
    targets: flag.Targets = None,
    frequency: flag.Frequency = None,
    timezone: flag.Timezone = None,
    date_order: flag.DateOrder = None,
) -> None:
    """Show how a file is read: its frequency, its series and anything doubtful."""
    settings = flag.reading_settings(
        time_column, id_column, targets, frequency, timezone, date_order
    )
    options = changed(Config(), settings | flag.assigned(assignments, ("reading.",))).reading

    from distdiff.data.reading import read_panel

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
    out.print(f"{len(series):,} series, frequency {report['frequency'] or 'none (counted rows)'}")
    out.print(grid([["Series", "Start", "End", "Length", "Missing", "Mean"], *rows]))
    if len(series) > _LISTED_SERIES:
        out.print(f"and {len(series) - _LISTED_SERIES:,} more; --json lists them all.")
    for warning in report["warnings"]:
        warn(warning)
