"""The commands that use a trained model on data."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from distdiff.config import Config, changed
from distdiff.config.catalogue import SHIPPED_PRIOR, STREAM
from distdiff.display.columns import spelt
from distdiff.display.terminal import grid, out, say
from distdiff.errors import DistdiffError
from distdiff.settings import Settings, given

if TYPE_CHECKING:
    from distdiff.data.panel import Panel
    from distdiff.forecasting.trained import TrainedModel

from distdiff.cli import options as flag

_TOTAL_SAMPLES, _ACCEPT_AFTER, _SHOWN_ANOMALIES = 500, 24, 10


def opened(
    run: Path | None,
    data: Path | None,
    horizon: int | None,
    settings: Settings,
    assignments: list[str] | None,
    plugins: list[str] | None,
) -> tuple["TrainedModel", Config, Config]:
    """The model, its config under the flags, and the flags alone."""
    settings = {"evaluation.sampler": "calibrated", "runtime.precision": "float32"} | settings
    settings |= flag.assigned(assignments, (*flag.OF_STORED_MODELS, "data.guard", "data.seasons"))
    asked = changed(Config(), settings | given({"data.horizon": horizon}))
    if run is None and not (data and horizon):
        raise DistdiffError("Give a RUN, or --data and --horizon to forecast with no training.")

    from distdiff.forecasting.stored import load_model, load_prior
    from distdiff.registry.combinations import with_sampling
    from distdiff.runtime.hardware import best_device
    from distdiff.runtime.threads import tune_process

    tune_process(asked.runtime.threads)
    flag.plug_in(plugins)
    model = load_model(run, best_device()) if run else load_prior(SHIPPED_PRIOR, best_device())
    if model.config.data.dataset == STREAM:
        if not (data and horizon):
            raise DistdiffError(f"{run} holds a prior, which needs --data and --horizon.")
        model = model.for_settings(asked)
    return model, with_sampling(model.config, settings), asked


def history(model: "TrainedModel", config: Config, data: Path | None, asked: Config) -> "Panel":
    from distdiff.sources import load_panel

    return model.read(data, asked.reading) if data else load_panel(config)


@flag.with_flags("evaluation.sampler", "evaluation.seed", *flag.READING)
def forecast(
    flags: Settings,
    run: flag.RunOrPrior = None,
    *,
    path: Annotated[
        Path, Option("--out", help="Table to write: CSV, TSV, Parquet or Excel.", metavar="FILE")
    ],
    data: flag.History = None,
    horizon: Annotated[int | None, Option(help="Steps to forecast; else the model's.")] = None,
    quantiles: Annotated[str, Option(help="Levels.", metavar="LIST")] = "0.05,0.5,0.95",
    plot: Annotated[Path | None, Option(help="Also draw history and fan.", metavar="FILE")] = None,
    future: Annotated[
        Path | None, Option(help="The known covariates' future.", metavar="FILE")
    ] = None,
    supposed: Annotated[
        Path | None, Option("--given", help="Future target values.", metavar="FILE")
    ] = None,
    total: Annotated[
        list[str] | None,
        Option(help="Sum the series: all, or by columns. Repeat it for levels.", metavar="all|A,B"),
    ] = None,
    over_horizon: Annotated[bool, Option("--over-horizon", help="Sum over the steps.")] = False,
    explain: Annotated[
        bool, Option("--explain", help="Write the mean's base and each covariate's part.")
    ] = False,
    track: flag.Track = False,
    non_negative: Annotated[
        bool, Option("--non-negative", help="Keep series that are never negative so.")
    ] = False,
    limits: Annotated[
        list[str] | None,
        Option(help="Of all series or of one; repeatable.", metavar="[NAME=]LOW,HIGH"),
    ] = None,
    assignments: flag.Assignments = None,
    plugins: flag.Plugins = None,
) -> None:
    """Forecast the steps after the end of each series; without RUN, with no training."""
    if summed := bool(total or over_horizon):
        flags["evaluation.samples"] = _TOTAL_SAMPLES
        if plot or explain:
            single = "--plot draws" if plot else "--explain is of"
            raise DistdiffError(f"{single} single series. Leave it out to write totals.")
    model, config, asked = opened(run, data, horizon, flags, assignments, plugins)

    from distdiff.display.figures import image_format, save_figure
    from distdiff.forecasting.ahead import NextHorizon
    from distdiff.forecasting.explanation import explanation
    from distdiff.forecasting.export import table_format, write_forecast
    from distdiff.forecasting.limits import parse_limits
    from distdiff.forecasting.plots import explanation_figure, forecast_figure
    from distdiff.forecasting.tables import checked_levels
    from distdiff.forecasting.totals import ending_together, total_quantiles, with_groups

    levels = checked_levels(quantiles.split(","))
    table_format(path)
    if plot:
        image_format(plot)
    flag.refuse_overwriting(path, data, future, supposed, config.data.path)

    each = [None if one == "all" else one.split(",") for one in total or ["unique_id"]]
    by = each if len(each) > 1 else each[0]
    reading = with_groups(data, asked.reading, config.reading, by)
    panel = history(model, config, data, asked.model_copy(update={"reading": reading}))
    panel = model.read(panel, None, future, supposed)
    panel = ending_together(panel, by, config.data.horizon) if summed else panel
    ahead = NextHorizon.of(
        model,
        config,
        panel,
        horizon=horizon,
        limits=parse_limits(limits) if limits else None,
        non_negative=non_negative,
        track=track,
        joint=summed,
    )
    if summed:
        table = total_quantiles(ahead, levels, by, over_horizon=over_horizon)
    else:
        table = explanation(ahead) if explain else ahead.quantiles(levels)
    write_forecast(table, path)
    say(f"Wrote {ahead.horizon} steps of {table['unique_id'].nunique():,} series to {path}.")
    if plot:
        save_figure((explanation_figure if explain else forecast_figure)(panel, table), plot)
        say(f"Drew them in {plot}.")


@flag.with_flags("evaluation.sampler", "evaluation.stride", *flag.READING)
def backtest(
    flags: Settings,
    run: flag.RunOrPrior = None,
    data: flag.History = None,
    horizon: Annotated[int | None, Option(help="Steps to forecast, for a prior.")] = None,
    update_every: Annotated[
        int | None, Option(min=1, help="Update the model after this many steps.")
    ] = None,
    track: flag.Track = False,
    joint: Annotated[bool, Option("--joint", help="Also score sums of paths.")] = False,
    path: Annotated[
        Path | None, Option("--out", help="Also write every forecast.", metavar="FILE")
    ] = None,
    quantiles: Annotated[
        str | None, Option(help="The levels in that file.", metavar="LIST")
    ] = None,
    assignments: flag.Assignments = None,
    plugins: flag.Plugins = None,
    as_json: flag.Json = False,
) -> None:
    """Forecast from origins that the model has not learnt from, beside the simple baselines."""
    model, config, asked = opened(run, data, horizon, flags, assignments, plugins)
    if horizon not in (None, config.data.horizon):
        raise DistdiffError(f"This model is backtested at its own horizon, {config.data.horizon}.")
    flag.refuse_overwriting(path, data, config.data.path)

    from distdiff.evaluation.backtest import run_backtest
    from distdiff.fitting.update import rolling_updates
    from distdiff.forecasting.export import table_format, write_forecast
    from distdiff.forecasting.tables import checked_levels

    levels = checked_levels(quantiles.split(",")) if quantiles else None
    if path:
        table_format(path)
    rolling = rolling_updates(config, update_every, track=track, joint=joint)
    result = run_backtest(model, config, history(model, config, data, asked), rolling, levels)
    if path:
        write_forecast(result.forecasts, path)
    if as_json:
        names = "scores", "by_series", "by_lead", "covariates", "totals"
        tables = {
            name: json.loads(getattr(result, name).to_json(orient="records")) for name in names
        }
        print(json.dumps(tables | {"verdict": result.verdict}, indent=2))
        return
    for table in (result.scores, result.covariates, result.totals):
        if len(table):
            out.print(grid(spelt(table.to_dict("records"))), "")
    out.print(result.verdict)


@flag.with_flags(*flag.READING)
def anomalies(
    flags: Settings,
    run: flag.RunOrPrior = None,
    data: flag.History = None,
    level: Annotated[float, Option(help="Flag what lies outside this central interval.")] = 0.999,
    since: Annotated[
        str | None, Option(help="The first time to judge; else after a fifth.", metavar="TIME")
    ] = None,
    accept_after: Annotated[
        int | None,
        Option(min=1, help="Flagged steps that make a lasting change; else a horizon, or 24."),
    ] = None,
    path: Annotated[
        Path | None, Option("--out", help="Write every reading's probability.", metavar="FILE")
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the readings.", metavar="FILE")] = None,
    assignments: flag.Assignments = None,
    plugins: flag.Plugins = None,
) -> None:
    """Flag readings that their forecast makes improbable; without RUN, with no training."""
    if run is None and data is None:
        raise DistdiffError("Give --data, and a RUN unless you want no training.")
    model, config, asked = opened(run, data, _ACCEPT_AFTER, flags, assignments, plugins)
    flag.refuse_overwriting(path, data, config.data.path)

    from distdiff.display.figures import image_format, save_figure
    from distdiff.forecasting.anomalies import find_anomalies
    from distdiff.forecasting.export import table_format, write_forecast
    from distdiff.forecasting.plots import anomaly_figure

    if path:
        table_format(path)
    if plot:
        image_format(plot)
    panel = history(model, config, data, asked)
    table = find_anomalies(model, config, panel, level, since, accept_after)
    flagged = table[table["anomaly"]]
    if len(flagged):
        rows = flagged.nsmallest(_SHOWN_ANOMALIES, "probability").sort_index().to_numpy()
        cells = ([str(a), str(b), f"{y:.6g}", f"{e:.6g}", f"{p:.1g}"] for a, b, y, e, p, *_ in rows)
        out.print(grid([["Series", "Time", "Reading", "Expected", "Probability"], *cells]), "")
    shown = f" The table shows the {_SHOWN_ANOMALIES} rarest." * (len(flagged) > _SHOWN_ANOMALIES)
    out.print(
        f"{len(flagged):,} of {len(table):,} readings are flagged, where chance alone would flag "
        f"about {(1 - level) * len(table):,.1f}.{shown}"
    )
    if path:
        write_forecast(table, path)
        say(f"Wrote every reading's probability to {path}.")
    if plot:
        save_figure(anomaly_figure(table), plot)
        say(f"Drew them in {plot}.")
