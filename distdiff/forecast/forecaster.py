"""`Forecaster`, which Python programs, the commands and sktime all call."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch
from matplotlib.figure import Figure

from distdiff.config import build_config, changed
from distdiff.config.catalogue import SHIPPED_PRIOR, STREAM
from distdiff.config.loading import read_settings
from distdiff.config.schema import ReadingConfig
from distdiff.data.panel import Panel
from distdiff.display.figures import save_figure
from distdiff.display.terminal import progress_bar
from distdiff.errors import DistdiffError, warn
from distdiff.evaluation.backtest import run_backtest
from distdiff.evaluation.report import Backtest, Sums, backtest_of
from distdiff.evaluation.tables import checked_levels, columns_of
from distdiff.forecast.ahead import NextHorizon
from distdiff.forecast.inputs import read_for
from distdiff.forecast.limits import Limits
from distdiff.forecast.planning.anomalies import find_anomalies
from distdiff.forecast.planning.explanation import explanation
from distdiff.forecast.planning.totals import (
    Groupings,
    ending_together,
    total_quantiles,
    with_groups,
)
from distdiff.forecast.plots import anomaly_figure, explanation_figure, forecast_figure
from distdiff.forecast.reading import Source, read_and_warn
from distdiff.model.files import RECORD, WEIGHTS, holds_model
from distdiff.model.model import Model
from distdiff.model.resolve import untrained
from distdiff.model.stored import load_model, load_prior, save_model
from distdiff.runtime.hardware import checked_device
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.threads import isolated_torch
from distdiff.settings import Settings, flatten
from distdiff.settings import given as without_none
from distdiff.storage import refuse_overwriting

PathLike = str | os.PathLike[str]


class Forecaster:
    """A diffusion forecaster with calibrated intervals.

    `data` is always a path, a pandas, polars or Arrow table, an array, or the result of
    `read_series`. Results are long pandas DataFrames in the data's own units and time zone.

    Args:
        horizon: Steps to forecast; 96 if unset.
        context: Steps of history per forecast; chosen from the data if unset.
        preset: `default`, `paper`, `large` for GPUs and much data, or another method's name.
        epochs: Most epochs.
        max_steps: Most optimiser steps before the refit on the newest rows.
        seed: Seed of the weights, batches and training noise.
        config: A YAML file of settings.
        settings: Overrides the file, as in `{"model.dropout": 0.2}`. Arguments override both.
        known: Columns whose future values are given.
        observed: Columns that are known only up to the present.
        static: Columns with one value per series.
        holidays: A country whose public holidays are a covariate, such as `DE` or `DE-BY`.
        related: Let series inform each other: `True` for all, or the columns that they share.
    """

    def __init__(
        self,
        horizon: int | None = None,
        context: int | None = None,
        *,
        preset: str | None = None,
        epochs: int | None = None,
        max_steps: int | None = None,
        seed: int | None = None,
        config: PathLike | None = None,
        settings: Mapping[str, Any] | None = None,
        known: Sequence[str] | None = None,
        observed: Sequence[str] | None = None,
        static: Sequence[str] | None = None,
        holidays: str | None = None,
        related: bool | str | Sequence[str] | None = None,
    ) -> None:
        named = {
            "data.horizon": horizon,
            "data.context": context,
            "preset": preset,
            "training.epochs": epochs,
            "training.max_steps": max_steps,
            "training.seed": seed,
            "reading.known": known,
            "reading.observed": observed,
            "reading.static": static,
            "reading.holidays": holidays,
            "reading.related": related,
        }
        layers = read_settings(Path(config)) if config else {}, settings or {}, without_none(named)
        self._config = build_config(*layers)
        self._model: Model | None = None
        self._device: torch.device | None = None
        self._ranks: Ranks | None = None

    @classmethod
    def _on_ranks(cls, model: Model, ranks: Ranks) -> Self:
        """Serve a command, whose ranks all hold the same data and share the work."""
        forecaster = cls()
        forecaster._model, forecaster._config, forecaster._ranks = model, model.config, ranks
        return forecaster

    @classmethod
    def pretrained(
        cls,
        horizon: int,
        *,
        prior: PathLike = SHIPPED_PRIOR,
        device: str | torch.device | None = None,
        known: Sequence[str] | None = None,
        observed: Sequence[str] | None = None,
        static: Sequence[str] | None = None,
        holidays: str | None = None,
        related: bool | str | Sequence[str] | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> Self:
        """A forecaster that needs no `fit`, for data of any frequency.

        Args:
            horizon: Steps to forecast.
            prior: A shipped prior's name, or the folder of a `distdiff pretrain` run.
            device: `cpu`, `cuda` or `cuda:N`; by default a GPU if there is one.
            known: Columns whose future values are given.
            observed: Columns that are known only up to the present.
            static: Columns with one value per series.
            holidays: A country whose public holidays are a covariate, such as `DE` or `DE-BY`.
            related: Let series inform each other: `True` for all, or the columns that they share.
            settings: Other settings, as in `{"data.seasons": [8]}`.
        """
        roles: Settings = {"known": known, "observed": observed, "static": static}
        settings = {"model.prior": str(prior)} | flatten(settings or {})
        forecaster = cls(horizon, **roles, holidays=holidays, related=related, settings=settings)
        with isolated_torch(None):
            model = load_prior(forecaster._config.model.prior, checked_device(device))
        forecaster._model = untrained(model, forecaster._config)
        forecaster._device = None if device is None else model.device
        return forecaster

    def __repr__(self) -> str:
        state = f"fitted on {len(self._model.names):,} series" if self._model else "not fitted"
        state = "pretrained" if self._model and not self._model.fitted else state
        return f"Forecaster(horizon={self.horizon}, preset={self._config.preset!r}, {state})"

    @property
    def t_delta(self) -> int:
        """The diffusion step at which drift begins, and the `early` sampler stops."""
        return self._fitted().t_delta

    def fit(self, data: Source) -> Self:
        """Train on all of `data`, from the prior where that suits it.

        A copy of the model that has not seen the last fifth is kept, so `backtest(data)` is honest.

        Args:
            data: The series to learn from.
        """
        from distdiff.training.fit import fit  # a forecast alone imports no training
        from distdiff.training.run import Run

        config = changed(self._config, {"data.dataset": None, "data.path": _path_of(data)})
        with isolated_torch(config.runtime.threads), progress_bar() as bar:
            ranks = Ranks(config.runtime, self._device)
            model = fit(config, read_and_warn(data, config.reading), Run(ranks, bar.show))
        self._model = model.to(self._device or ranks.device)
        return self

    def tune(
        self,
        data: Source,
        time_budget: str | float | None = "10m",
        trials: int | None = None,
        space: PathLike | None = None,
        out: PathLike | None = None,
        *,
        max_cost: float | None = None,
    ) -> Self:
        """Search on Ray, and end up fitted with an ensemble of the trials that help.

        A Ray that is already running is used. The settings that you gave are not searched.

        Args:
            data: The series to learn from.
            time_budget: For the trials, such as `90s` or `2h`. Combining them comes on top.
            trials: The most trials; if unset, as many as the time allows, or 20 without a budget.
            space: `paper`, `default`, `wide` or a YAML file; if unset, the preset's own, or `wide`.
            out: A folder that keeps the search, and from which the same call goes on.
            max_cost: Of the model's forecast, in multiples of the default's; if unset, 4.
        """
        from distdiff.tuning.request import parse_duration
        from distdiff.tuning.search import tuned_model

        seconds = None if time_budget is None else parse_duration(str(time_budget))
        if trials is not None and trials < 1:
            raise DistdiffError(f"A search needs at least one trial, not {trials}.")
        config = changed(self._config, {"data.dataset": None, "data.path": _path_of(data)})
        panel, folder = read_and_warn(data, config.reading), Path(out).expanduser() if out else None
        with isolated_torch(config.runtime.threads), progress_bar() as bar:
            model = tuned_model(
                config, panel, seconds, trials, str(space or ""), folder, bar.show, max_cost
            )
        if model is None:
            warn("No trial ended within the time budget, so this is a plain fit.")
            return self.fit(panel)
        self._model = model.to(self._device or model.device)
        return self

    def update(self, data: Source) -> Self:
        """Calibrate on the rows that are newer than the model, then learn from them.

        Args:
            data: The newer rows after the older ones, or after at least a context of them.
        """
        from distdiff.training.run import Run
        from distdiff.training.update import update

        model = self._fitted()
        with isolated_torch(model.config.runtime.threads), progress_bar() as bar:
            run = Run(Ranks(model.config.runtime, model.device), bar.show)
            self._model = update(model, read_for(model, data), run)
        return self

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `model.safetensors` and `model.json` into a folder.

        Args:
            path: The folder.
            overwrite: Replace a model that is there.
        """
        model, folder = self._fitted(), Path(path).expanduser()
        refuse_overwriting([folder / RECORD, folder / WEIGHTS], model.data_files)
        if holds_model(folder) and not overwrite:
            raise DistdiffError(
                f"{folder} already holds a model. Pass overwrite=True to replace it."
            )
        save_model(model, folder)

    @classmethod
    def load(cls, path: PathLike, device: str | torch.device | None = None) -> Self:
        """Open a saved model or a run's folder.

        Args:
            path: The folder.
            device: `cpu`, `cuda` or `cuda:N`; by default a GPU if there is one.
        """
        place = checked_device(device)
        forecaster = cls()
        with isolated_torch(None):
            model = load_model(Path(path).expanduser(), place)
        if model.config.data.dataset == STREAM:
            return cls.pretrained(model.config.data.horizon, prior=Path(path), device=device)
        forecaster._model, forecaster._config = model, build_config(model.config.asked)
        forecaster._device = None if device is None else place
        return forecaster

    @property
    def horizon(self) -> int:
        """The steps that a forecast has unless others are asked for."""
        return self._config.data.horizon

    def _fitted(self) -> Model:
        if self._model is None:
            raise DistdiffError("This Forecaster is not fitted. Call fit or Forecaster.load first.")
        return self._model

    def _output(self, path: PathLike | None, *tables: Source | None) -> Path | None:
        output = None if path is None else Path(path).expanduser()
        refuse_overwriting([output], [*tables, *self._fitted().data_files])
        return output

    @contextmanager
    def _using(self, **evaluation: Any) -> Iterator[tuple[Model, Ranks]]:
        """Give the model under a call's settings, and the ranks that share the call's work.

        It runs in float32 unless told otherwise. Half precision would let a row's neighbours in the
        batch change its last digits.
        """
        model, chosen = self._fitted(), flatten(without_none(evaluation), "evaluation.")
        if model.config.runtime.precision == "auto":
            chosen["runtime.precision"] = "float32"
        model = model.with_config(changed(model.config, chosen))
        if model.sampler != "calibrated":
            warn(
                f"The {model.sampler} sampler's spread is not calibrated, and is usually far too "
                "narrow. A backtest measures its coverage."
            )
        with isolated_torch(model.config.runtime.threads):
            yield model, self._ranks or Ranks.alone(model.device)

    def predict(
        self,
        data: Source,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        *,
        horizon: int | None = None,
        future: Source | None = None,
        given: Source | None = None,
        sampler: str = "calibrated",
        seed: int | None = None,
        non_negative: bool = False,
        limits: Limits = None,
        track: bool = False,
    ) -> pd.DataFrame:
        """`unique_id, ds, mean` and a column per quantile, for the steps after each series.

        Trailing rows of `data` with an empty target give the known covariates.

        Args:
            data: The history to continue.
            quantiles: Levels between 0 and 1.
            horizon: Fewer or more steps than the model's.
            future: A table of the known covariates' future values.
            given: A table of future target values, known or supposed, of any series and steps.
            sampler: `calibrated`, or the paper's `early`, `full` or `instance`.
            seed: Seed of the sampling noise.
            non_negative: Forecast a series that is never negative in `data` so too.
            limits: The least and greatest value, as `(0, 100)` or `(0, None)`, or a dict by series.
            track: Adjust the intervals by their misses on the rows of `data` since fitting.
        """
        levels = checked_levels(quantiles)
        with self._using(sampler=sampler, seed=seed) as (model, ranks):
            panel = read_for(model, data, future, given)
            ahead = NextHorizon(model, panel, ranks, horizon, limits, non_negative, track=track)
            return ahead.table(columns_of(ahead.values(levels), levels))

    def sample(
        self,
        data: Source,
        samples: int = 100,
        *,
        horizon: int | None = None,
        future: Source | None = None,
        given: Source | None = None,
        sampler: str = "calibrated",
        seed: int | None = None,
        non_negative: bool = False,
        limits: Limits = None,
    ) -> pd.DataFrame:
        """`unique_id, ds, sample, y`: paths, of which sample k of all series is one future.

        Args:
            data: The history to continue.
            samples: Paths per series.
            horizon: Fewer or more steps than the model's.
            future: A table of the known covariates' future values.
            given: A table of future target values, known or supposed, of any series and steps.
            sampler: `calibrated`, or the paper's samplers, whose series are independent.
            seed: Seed of the sampling noise.
            non_negative: Forecast a series that is never negative in `data` so too.
            limits: The least and greatest value, as `(0, 100)` or `(0, None)`, or a dict by series.
        """
        with self._using(sampler=sampler, samples=samples, seed=seed) as (model, ranks):
            panel = read_for(model, data, future, given)
            return NextHorizon(
                model, panel, ranks, horizon, limits, non_negative, joint=True
            ).paths()

    def totals(
        self,
        data: Source,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        *,
        by: Groupings = None,
        over_horizon: bool = False,
        samples: int = 500,
        horizon: int | None = None,
        future: Source | None = None,
        given: Source | None = None,
        seed: int | None = None,
        non_negative: bool = False,
        limits: Limits = None,
    ) -> pd.DataFrame:
        """Forecast sums of series, with a group's name as its `unique_id`.

        Args:
            data: The history to continue.
            quantiles: Levels between 0 and 1.
            by: Key or static columns, `unique_id`, or a dict from series to group. Unset, all are
                summed. A list of such groupings, as `[None, "region"]`, gives each as a `level`.
            over_horizon: Sum over the steps too.
            samples: Joint paths that the quantiles are read from.
            horizon: Fewer or more steps than the model's.
            future: A table of the known covariates' future values.
            given: A table of future target values, known or supposed, of any series and steps.
            seed: Seed of the sampling noise.
            non_negative: Forecast a series that is never negative in `data` so too.
            limits: The least and greatest value, as `(0, 100)` or `(0, None)`, or a dict by series.
        """
        levels, together = checked_levels(quantiles), partial(ending_together, by)
        with self._using(sampler="calibrated", samples=samples, seed=seed) as (model, ranks):
            options = with_groups(data, ReadingConfig(), model.config.reading, by)
            panel = read_for(model, data, future, given, options)
            ahead = NextHorizon(
                model, panel, ranks, horizon, limits, non_negative, joint=True, catching_up=together
            )
            return total_quantiles(ahead, panel, levels, by, over_horizon)

    def explain(
        self,
        data: Source,
        future: Source | None = None,
        *,
        horizon: int | None = None,
        plot: PathLike | None = None,
    ) -> pd.DataFrame:
        """`unique_id, ds, base` and a column per covariate, which add up to the forecast's `mean`.

        The base is the forecast with every covariate at its usual value.

        Args:
            data: The history to continue.
            future: A table of the known covariates' future values.
            horizon: Fewer or more steps than the model's.
            plot: Where to save a figure of the first twelve series' parts.
        """
        output = self._output(plot, data, future)
        table = self._explanation(panel := read_for(self._fitted(), data, future), horizon=horizon)
        if output:
            save_figure(explanation_figure(panel, table), output)
        return table

    def _explanation(self, panel: Panel, **options: Any) -> pd.DataFrame:
        """The command line also explains a forecast that has limits."""
        with self._using(sampler="calibrated") as (model, ranks):
            return explanation(NextHorizon(model, panel, ranks, **options))

    def anomalies(
        self,
        data: Source,
        level: float = 0.999,
        since: Any = None,
        *,
        accept_after: int | None = None,
        plot: PathLike | None = None,
    ) -> pd.DataFrame:
        """`unique_id, ds, y, expected, probability, anomaly` for each reading.

        `probability` is that of a reading so far out, by the forecast of one step before. Flagged
        readings are kept out of later forecasts, so that a sustained incident stays flagged.

        Args:
            data: The readings.
            level: A reading is flagged outside the central interval that holds this share.
            since: The time of the first reading to judge; if unset, after each series' first fifth.
            accept_after: Flagged steps in a row that make a lasting change; the horizon if unset.
            plot: Where to save a figure of the series with the most flags.
        """
        output = self._output(plot, data)
        with self._using(sampler="calibrated") as (model, ranks):
            table = find_anomalies(model, read_for(model, data), ranks, level, since, accept_after)
        if output:
            save_figure(anomaly_figure(table), output)
        return table

    def backtest(
        self,
        data: Source,
        quantiles: Sequence[float] | None = None,
        *,
        stride: int | None = None,
        sampler: str = "calibrated",
        update_every: int | None = None,
        track: bool = False,
        joint: bool = False,
    ) -> Backtest:
        """Forecast from origins that the model has not learnt from, beside the simple baselines.

        Args:
            data: The data of `fit`, or that with newer rows.
            quantiles: The levels in `forecasts`; if unset, those of the scores, and the median.
            stride: Steps between origins; if unset, as few as give at most 200 origins.
            sampler: `calibrated`, or the paper's `early`, `full` or `instance`.
            update_every: Update a copy of the model after this many steps.
            track: Let the intervals follow their recent misses.
            joint: Also score the paths' sums over series and horizon.
        """
        options = {"update_every": update_every, "track": track, "joint": joint}
        forecasts, sums = self._backtest(data, quantiles, sampler, stride, **options)
        return backtest_of([sums], forecasts)

    def _backtest(
        self, data: Source, quantiles: Any, sampler: str, stride: int | None, **options: Any
    ) -> tuple[pd.DataFrame, Sums]:
        """Give sums, which the command line adds up over the groups of a large table."""
        from distdiff.training.run import Run
        from distdiff.training.update import update

        levels = None if quantiles is None else checked_levels(quantiles)
        with self._using(sampler=sampler, stride=stride) as (model, ranks):
            renew = partial(update, run=Run(ranks))
            return run_backtest(
                model, read_for(model, data), ranks, levels, update=renew, **options
            )

    def plot(
        self,
        data: Source,
        path: PathLike | None = None,
        quantiles: Sequence[float] = (0.05, 0.25, 0.75, 0.95),
        *,
        horizon: int | None = None,
        future: Source | None = None,
        given: Source | None = None,
        non_negative: bool = False,
        limits: Limits = None,
    ) -> Figure:
        """Draw the history and forecast fan of the first twelve series.

        Args:
            data: The history to continue.
            path: Where to save the figure, as PNG, PDF, SVG or JPEG.
            quantiles: Levels, which are paired from the outside in.
            horizon: Fewer or more steps than the model's.
            future: A table of the known covariates' future values.
            given: A table of future target values, known or supposed, of any series and steps.
            non_negative: Forecast a series that is never negative in `data` so too.
            limits: The least and greatest value, as `(0, 100)` or `(0, None)`, or a dict by series.
        """
        output = self._output(path, data, future, given)
        panel = read_for(self._fitted(), data, future, given)
        table = self.predict(
            panel, quantiles, horizon=horizon, non_negative=non_negative, limits=limits
        )
        figure = forecast_figure(panel, table)
        if output:
            save_figure(figure, output)
        return figure


def _path_of(data: Source) -> str | None:
    return str(Path(data).expanduser().absolute()) if isinstance(data, str | os.PathLike) else None
