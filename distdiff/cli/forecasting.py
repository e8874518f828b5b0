"""The commands that use a trained model on data."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from distdiff.config import Config, changed
from distdiff.config.catalogue import SHIPPED_PRIOR
from distdiff.config.loading import given
from distdiff.config.migrations import Settings
from distdiff.display.terminal import say
from distdiff.errors import DistdiffError

if TYPE_CHECKING:
    from distdiff.data.panel import Panel
    from distdiff.forecasting.trained import TrainedModel

from distdiff.cli import options as flag


def opened(
    run: Path | None,
    data: Path | None,
    horizon: int | None,
    sampler: str | None,
    settings: Settings,
    assignments: list[str] | None,
) -> tuple["TrainedModel", Config, Config]:
    """The model, its config under the flags, and the flags alone."""
    settings = {
        "evaluation.sampler": sampler or "calibrated",
        "runtime.precision": "float32",
    } | settings
    allowed = "reading.", "evaluation.", "runtime.", "data.guard", "data.seasons"
    settings |= flag.assigned(assignments, allowed)
    asked = changed(Config(), settings | given({"data.horizon": horizon}))
    if run is None and not (data and horizon):
        raise DistdiffError("Give a RUN, or --data and --horizon to forecast with no training.")

    from distdiff.forecasting.stored import load_model, load_prior
    from distdiff.runtime.hardware import best_device
    from distdiff.runtime.threads import tune_process

    tune_process(asked.runtime.threads)
    model = load_model(run, best_device()) if run else load_prior(SHIPPED_PRIOR, best_device())
    if model.is_prior:
        if not (data and horizon):
            raise DistdiffError(f"{run} holds a prior, which needs --data and --horizon.")
        model = model.for_horizon(horizon)
    return model, changed(model.config, settings), asked


def history(model: "TrainedModel", config: Config, data: Path | None, asked: Config) -> "Panel":
    from distdiff.data.sources import load_panel

    return model.read(data, asked.reading) if data else load_panel(config)


@flag.with_reading
def forecast(
    run: flag.RunOrPrior = None,
    *,
    path: Annotated[
        Path, Option("--out", help="Table to write: CSV, TSV, Parquet or Excel.", metavar="FILE")
    ],
    data: flag.History = None,
    horizon: flag.OtherHorizon = None,
    quantiles: Annotated[str, Option(help="Levels.", metavar="LIST")] = "0.05,0.5,0.95",
    plot: Annotated[Path | None, Option(help="Also draw history and fan.", metavar="FILE")] = None,
    sampler: flag.Sampler = None,
    seed: flag.Seed = None,
    non_negative: Annotated[
        bool, Option("--non-negative", help="Keep series that are never negative so.")
    ] = False,
    assignments: flag.Assignments = None,
    reading: Settings,
) -> None:
    """Forecast the steps after the end of each series; without RUN, with no training."""
    settings = given({"evaluation.seed": seed}) | reading
    if path.resolve() == (data and data.resolve()):
        raise DistdiffError(f"--out {path} would overwrite the data. Choose another file.")
    model, config, asked = opened(run, data, horizon, sampler, settings, assignments)

    from distdiff.display.figures import image_format, save_figure
    from distdiff.forecasting.export import table_format, write_forecast
    from distdiff.forecasting.plots import forecast_figure
    from distdiff.forecasting.tables import NextHorizon, checked_levels

    levels = checked_levels(quantiles.split(","))
    table_format(path)
    if plot:
        image_format(plot)
    if config.data.path and path.resolve() == Path(config.data.path).resolve():
        raise DistdiffError(f"--out {path} would overwrite the data. Choose another file.")

    panel = history(model, config, data, asked)
    ahead = NextHorizon.of(model, config, panel, horizon=horizon, non_negative=non_negative)
    table = ahead.quantiles(levels)
    write_forecast(table, path)
    say(f"Wrote {ahead.horizon} steps of {table['unique_id'].nunique():,} series to {path}.")
    if plot:
        save_figure(forecast_figure(panel, table), plot)
        say(f"Drew them in {plot}.")
