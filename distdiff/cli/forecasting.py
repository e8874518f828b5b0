"""The commands that use a trained model on data."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from distdiff.config import Config, changed
from distdiff.config.catalogue import SHIPPED_PRIOR, STREAM
from distdiff.display.columns import spelt
from distdiff.display.terminal import grid, out, say
from distdiff.errors import DistdiffError
from distdiff.settings import Settings, given
from distdiff.storage import refuse_overwriting

if TYPE_CHECKING:
    import pandas as pd

    from distdiff.data.panel import Panel
    from distdiff.forecasting.sharing import SharedSeries
    from distdiff.runtime.ranks import Ranks

from distdiff.cli import options as flag
from distdiff.cli.training import files_of, joined

_TOTAL_SAMPLES, _ACCEPT_AFTER, _SHOWN_ANOMALIES = 500, 24, 10


@contextmanager
def _opened(
    run: Path | None,
    data: Path | None,
    horizon: int | None,
    settings: Settings,
    assignments: list[str] | None,
    plugins: list[str] | None,
) -> Iterator["SharedSeries"]:
    """The model and the data, on however many ranks were launched."""
    settings = {"evaluation.sampler": "calibrated", "runtime.precision": "float32"} | settings
    settings |= flag.assigned(assignments, (*flag.OF_STORED_MODELS, "data.guard", "data.seasons"))
    asked = changed(Config(), settings | given({"data.horizon": horizon}))
    if run is None and not (data and horizon):
        raise DistdiffError("Give a RUN, or --data and --horizon to forecast with no training.")

    from distdiff.forecasting.sharing import SharedSeries
    from distdiff.forecasting.stored import load_model, load_prior
    from distdiff.registry.combinations import with_sampling

    flag.plug_in(plugins)
    with joined(asked) as ranks:
        device = ranks.device
        model = load_model(run, device, ranks) if run else load_prior(SHIPPED_PRIOR, device)
        if model.config.data.dataset == STREAM:
            if not (data and horizon):
                raise DistdiffError(f"{run} holds a prior, which needs --data and --horizon.")
            model = model.for_settings(asked)
        yield SharedSeries(model, with_sampling(model.config, settings), data, asked.reading, ranks)


def _check_outputs(
    series: "SharedSeries", run: Path | None, table: Path | None, plot: Path | None
) -> None:
    from distdiff.display.figures import image_format
    from distdiff.forecasting.export import table_format

    def check() -> None:
        if table:
            table_format(table)
        if plot:
            image_format(plot)
        tables = series.path, series.future, series.given
        refuse_overwriting([table, plot], [*tables, *files_of(run, series.model)])

    series.ranks.from_main(check)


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
    each = [None if one == "all" else one.split(",") for one in total or ["unique_id"]]
    by = each if len(each) > 1 else each[0]
    with _opened(run, data, horizon, flags, assignments, plugins) as series:
        from distdiff.display.figures import save_figure
        from distdiff.forecasting.ahead import NextHorizon
        from distdiff.forecasting.explanation import explanation
        from distdiff.forecasting.export import write_table
        from distdiff.forecasting.limits import parse_limits
        from distdiff.forecasting.plots import explanation_figure, forecast_figure
        from distdiff.forecasting.tables import checked_levels
        from distdiff.forecasting.totals import total_quantiles, with_groups

        model, config, counts = series.model, series.config, []
        levels, bounds = checked_levels(quantiles.split(",")), parse_limits(limits or [])
        series = replace(series, future=future, given=supposed)
        _check_outputs(series, run, path, plot)
        grouped = partial(with_groups, data, series.options, config.reading, by)
        series = replace(series, options=series.ranks.patiently_from_main(grouped))

        def work(panel: "Panel", ranks: "Ranks") -> tuple["pd.DataFrame", "Panel | None"]:
            ahead_of = partial(
                NextHorizon.of,
                model,
                config,
                horizon=horizon,
                limits=bounds,
                non_negative=non_negative,
                track=track,
                ranks=ranks,
            )
            if summed:
                return total_quantiles(ahead_of, panel, levels, by, over_horizon=over_horizon), None
            ahead = ahead_of(panel)
            table = explanation(ahead) if explain else ahead.quantiles(levels)
            return table, panel if plot else None

        def tables() -> Iterator["pd.DataFrame"]:
            # Limits that name a series would be refused by every group but its own.
            for table, panel in series.each(work, whole=bool(summed or track or any(bounds))):
                if panel and not drawn:
                    drawn.append((panel, table))
                counts.append(table["unique_id"].nunique())
                yield table

        drawn: list[tuple[Panel, pd.DataFrame]] = []
        write_table(tables(), path)
    say(f"Wrote {horizon or config.data.horizon} steps of {sum(counts):,} series to {path}.")
    if plot and drawn:
        save_figure((explanation_figure if explain else forecast_figure)(*drawn[0]), plot)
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
    with _opened(run, data, horizon, flags, assignments, plugins) as series:
        import pandas as pd

        from distdiff.evaluation.backtest import run_backtest
        from distdiff.evaluation.report import Sums, backtest_of
        from distdiff.fitting.update import rolling_updates
        from distdiff.forecasting.export import write_table
        from distdiff.forecasting.tables import checked_levels

        config, groups = series.config, []
        if horizon not in (None, config.data.horizon):
            raise DistdiffError(
                f"This model is backtested at its own horizon, {config.data.horizon}."
            )
        levels = checked_levels(quantiles.split(",")) if quantiles else None
        _check_outputs(series, run, path, None)

        def work(panel: "Panel", ranks: "Ranks") -> tuple[Sums, pd.DataFrame]:
            rolling = rolling_updates(config, update_every, ranks, track=track, joint=joint)
            return run_backtest(series.model, config, panel, rolling, levels, ranks)

        def tables() -> Iterator[pd.DataFrame]:
            for sums, table in series.each(work, whole=bool(track or joint or update_every)):
                groups.append(sums)
                yield table

        write_table(tables(), path)
    if not series.ranks.is_main:
        return
    result = backtest_of(groups, pd.DataFrame())
    if as_json:
        names = "scores", "by_series", "by_lead", "covariates", "totals"
        records = {
            name: json.loads(getattr(result, name).to_json(orient="records")) for name in names
        }
        print(json.dumps(records | {"verdict": result.verdict}, indent=2))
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
    with _opened(run, data, _ACCEPT_AFTER, flags, assignments, plugins) as series:
        import pandas as pd

        from distdiff.display.figures import save_figure
        from distdiff.forecasting.anomalies import find_anomalies
        from distdiff.forecasting.export import write_table
        from distdiff.forecasting.plots import anomaly_figure

        _check_outputs(series, run, path, plot)
        kept, counts = [], []

        def work(panel: "Panel", ranks: "Ranks") -> pd.DataFrame:
            return find_anomalies(
                series.model, series.config, panel, level, since, accept_after, ranks
            )

        def tables() -> Iterator[pd.DataFrame]:
            for table in series.each(work, whole=bool(plot)):
                kept.append(table if plot else table[table["anomaly"]])
                counts.append(len(table))
                yield table

        write_table(tables(), path)
    if not series.ranks.is_main:
        return
    table = pd.concat(kept, ignore_index=True)
    _show_flagged(table[table["anomaly"]], sum(counts), level)
    if path:
        say(f"Wrote every reading's probability to {path}.")
    if plot:
        save_figure(anomaly_figure(table), plot)
        say(f"Drew them in {plot}.")


def _show_flagged(flagged: "pd.DataFrame", judged: int, level: float) -> None:
    if len(flagged):
        rows = flagged.nsmallest(_SHOWN_ANOMALIES, "probability").sort_index().to_numpy()
        cells = ([str(a), str(b), f"{y:.6g}", f"{e:.6g}", f"{p:.1g}"] for a, b, y, e, p, *_ in rows)
        out.print(grid([["Series", "Time", "Reading", "Expected", "Probability"], *cells]), "")
    shown = f" The table shows the {_SHOWN_ANOMALIES} rarest." * (len(flagged) > _SHOWN_ANOMALIES)
    out.print(
        f"{len(flagged):,} of {judged:,} readings are flagged, where chance alone would flag "
        f"about {(1 - level) * judged:,.1f}.{shown}"
    )
