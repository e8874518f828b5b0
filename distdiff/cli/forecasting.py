"""The commands that use a trained model on data."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from distdiff.cli import options as flag
from distdiff.cli.training import files_of, joined
from distdiff.config import Config, changed
from distdiff.config.catalogue import SHIPPED_PRIOR, STREAM
from distdiff.config.loading import parse_assignments
from distdiff.display.columns import spelt
from distdiff.display.terminal import grid, out, say
from distdiff.errors import DistdiffError
from distdiff.settings import Settings, given
from distdiff.storage import refuse_overwriting

if TYPE_CHECKING:
    import pandas as pd

    from distdiff.data.panel import Panel
    from distdiff.forecast.forecaster import Forecaster
    from distdiff.forecast.sharing import SharedSeries

_ACCEPT_AFTER, _SHOWN_ANOMALIES = 24, 10


@contextmanager
def _opened(
    run: Path | None,
    data: Path | None,
    horizon: int | None,
    flags: Settings,
    assignments: list[str] | None,
) -> Iterator["SharedSeries"]:
    """Open the model and name its data, on however many ranks were launched."""
    flags = flags | flag.assigned(
        assignments, (*flag.OF_STORED_MODELS, "data.guard", "data.seasons")
    )
    asked = changed(Config(), flags | given({"data.horizon": horizon}))
    if run is None and not (data and horizon):
        raise DistdiffError("Give a RUN, or --data and --horizon to forecast with no training.")
    from distdiff.forecast.sharing import SharedSeries
    from distdiff.model.combinations import with_sampling
    from distdiff.model.resolve import untrained
    from distdiff.model.stored import load_model, load_prior

    with joined(asked) as ranks:
        model = (
            load_model(run, ranks.device, ranks) if run else load_prior(SHIPPED_PRIOR, ranks.device)
        )
        if model.config.data.dataset == STREAM:
            if not (data and horizon):
                raise DistdiffError(f"{run} holds a prior, which needs --data and --horizon.")
            model = untrained(model, asked)
        config = with_sampling(model.config, {"evaluation.sampler": "calibrated"} | flags)
        yield SharedSeries(model.with_config(config), data, asked.reading, ranks)


def _check_outputs(
    series: "SharedSeries", run: Path | None, table: Path | None, plot: Path | None
) -> None:
    from distdiff.display.figures import image_format
    from distdiff.forecast.export import table_format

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
    if (summed := bool(total or over_horizon)) and (plot or explain):
        single = "--plot draws" if plot else "--explain is of"
        raise DistdiffError(f"{single} single series. Leave it out to write totals.")
    each = [None if one == "all" else one.split(",") for one in total or ["unique_id"]]
    by = each if len(each) > 1 else each[0]
    with _opened(run, data, horizon, flags, assignments) as series:
        from distdiff.display.figures import save_figure
        from distdiff.evaluation.tables import checked_levels
        from distdiff.forecast.limits import parse_limits
        from distdiff.forecast.planning.totals import with_groups
        from distdiff.forecast.plots import explanation_figure, forecast_figure

        config, bounds = series.model.config, parse_limits(limits or [])
        levels = checked_levels(quantiles.split(","))
        grouped = partial(with_groups, data, series.options, config.reading, by)
        options = series.ranks.patiently_from_main(grouped)
        series = replace(series, options=options, future=future, given=supposed)
        _check_outputs(series, run, path, plot)
        counts: list[int] = []
        drawn: list[Any] = []

        def work(forecaster: "Forecaster", panel: "Panel") -> tuple["pd.DataFrame", Any]:
            asked: Settings = {"horizon": horizon, "limits": bounds, "non_negative": non_negative}
            if summed:
                samples = parse_assignments(assignments or []).get("evaluation.samples")
                asked |= given({"by": by, "over_horizon": over_horizon, "samples": samples})
                return forecaster.totals(panel, levels, **asked), None
            if explain:
                return forecaster._explanation(panel, **asked, track=track), plot and panel
            table = forecaster.predict(
                panel, levels, sampler=series.model.sampler, track=track, **asked
            )
            return table, plot and panel

        def note(table: "pd.DataFrame", panel: "Panel | None") -> None:
            counts.append(table["unique_id"].nunique())
            if panel and not drawn:
                drawn.extend([panel, table])

        # Limits that name a series would be refused by every group but its own.
        series.write(path, work, note, whole=bool(summed or track or any(bounds)))
    say(f"Wrote {horizon or config.data.horizon} steps of {sum(counts):,} series to {path}.")
    if plot and drawn:
        save_figure((explanation_figure if explain else forecast_figure)(*drawn), plot)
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
    with _opened(run, data, horizon, flags, assignments) as series:
        import pandas as pd

        from distdiff.evaluation.report import Sums, backtest_of

        config, levels = series.model.config, quantiles.split(",") if quantiles else None
        if horizon not in (None, own := config.data.horizon):
            raise DistdiffError(f"This model is backtested at its own horizon, {own}.")
        _check_outputs(series, run, path, None)
        groups: list[Sums] = []
        options = {"update_every": update_every, "track": track, "joint": joint}

        def work(forecaster: "Forecaster", panel: "Panel") -> tuple[pd.DataFrame, Sums]:
            return forecaster._backtest(panel, levels, series.model.sampler, None, **options)

        series.write(path, work, lambda _, sums: groups.append(sums), whole=any(options.values()))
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
    with _opened(run, data, _ACCEPT_AFTER, flags, assignments) as series:
        import pandas as pd

        from distdiff.display.figures import save_figure
        from distdiff.forecast.plots import anomaly_figure

        _check_outputs(series, run, path, plot)
        kept, counts = [], []

        def work(forecaster: "Forecaster", panel: "Panel") -> tuple[pd.DataFrame, None]:
            return forecaster.anomalies(panel, level, since, accept_after=accept_after), None

        def note(table: pd.DataFrame, _: None) -> None:
            kept.append(table if plot else table[table["anomaly"]])
            counts.append(len(table))

        series.write(path, work, note, whole=bool(plot))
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
