"""What a `Forecaster` says about data, once it has a model."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from distdiff.config import Config, changed
from distdiff.config.schema import ReadingConfig
from distdiff.data.panel import Panel
from distdiff.display.figures import save_figure
from distdiff.errors import DistdiffError
from distdiff.evaluation.backtest import run_backtest
from distdiff.evaluation.report import Backtest, backtest_of
from distdiff.forecasting.ahead import NextHorizon
from distdiff.forecasting.anomalies import find_anomalies
from distdiff.forecasting.explanation import explanation
from distdiff.forecasting.limits import Limits
from distdiff.forecasting.plots import anomaly_figure, explanation_figure, forecast_figure
from distdiff.forecasting.tables import checked_levels
from distdiff.forecasting.totals import Groupings, total_quantiles, with_groups
from distdiff.forecasting.trained import TrainedModel
from distdiff.reading import Source
from distdiff.runtime.threads import isolated_torch
from distdiff.settings import given as without_none
from distdiff.storage import refuse_overwriting

PathLike = str | os.PathLike[str]


class Forecasts:
    _config: Config
    _model: TrainedModel | None

    @property
    def horizon(self) -> int:
        """The steps that a forecast has unless others are asked for."""
        return self._config.data.horizon

    def _fitted(self) -> TrainedModel:
        if self._model is None:
            raise DistdiffError("This Forecaster is not fitted. Call fit or Forecaster.load first.")
        return self._model

    def _sampling(self, **settings: Any) -> Config:
        """Float32 unless told otherwise: half precision would let a row's neighbours in the batch
        change its last digits."""
        config = self._fitted().config
        chosen = {f"evaluation.{key}": value for key, value in without_none(settings).items()}
        if config.runtime.precision == "auto":
            chosen["runtime.precision"] = "float32"
        return changed(config, chosen)

    def _output(self, path: PathLike | None, *tables: Source | None) -> Path | None:
        output = None if path is None else Path(path).expanduser()
        refuse_overwriting([output], [*tables, *self._fitted().data_files])
        return output

    @contextmanager
    def _ahead(self, panel: Panel, config: Config, **options: Any) -> Iterator[NextHorizon]:
        with isolated_torch(config.runtime.threads):
            yield NextHorizon.of(self._fitted(), config, panel, **options)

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

        Args:
            data: The history to continue. Trailing rows with an empty target give known covariates.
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
        levels, config = checked_levels(quantiles), self._sampling(sampler=sampler, seed=seed)
        panel = self._fitted().read(data, None, future, given)
        with self._ahead(
            panel, config, horizon=horizon, non_negative=non_negative, limits=limits, track=track
        ) as ahead:
            return ahead.quantiles(levels)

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
        config = self._sampling(sampler=sampler, samples=samples, seed=seed)
        panel = self._fitted().read(data, None, future, given)
        with self._ahead(
            panel, config, horizon=horizon, non_negative=non_negative, limits=limits, joint=True
        ) as ahead:
            return ahead.paths()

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
        """As `predict`, but for sums of series, with a group's name as its `unique_id`.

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
        levels = checked_levels(quantiles)
        config = self._sampling(sampler="calibrated", samples=samples, seed=seed)
        options = with_groups(data, ReadingConfig(), config.reading, by)
        panel = (model := self._fitted()).read(data, options, future, given)
        ahead = partial(
            NextHorizon.of, model, config, horizon=horizon, non_negative=non_negative, limits=limits
        )
        with isolated_torch(config.runtime.threads):
            return total_quantiles(ahead, panel, levels, by, over_horizon=over_horizon)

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
        output, config = self._output(plot, data, future), self._sampling(sampler="calibrated")
        panel = self._fitted().read(data, None, future)
        with self._ahead(panel, config, horizon=horizon) as ahead:
            table = explanation(ahead)
        if output:
            save_figure(explanation_figure(panel, table), output)
        return table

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
        model, config = self._fitted(), self._sampling(sampler="calibrated")
        output = self._output(plot, data)
        with isolated_torch(config.runtime.threads):
            table = find_anomalies(model, config, model.read(data), level, since, accept_after)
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
        from distdiff.fitting.update import rolling_updates

        model, config = self._fitted(), self._sampling(sampler=sampler, stride=stride)
        levels = None if quantiles is None else checked_levels(quantiles)
        with isolated_torch(config.runtime.threads):
            rolling = rolling_updates(config, update_every, track=track, joint=joint)
            sums, forecasts = run_backtest(model, config, model.read(data), rolling, levels)
        return backtest_of([sums], forecasts)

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
        panel = self._fitted().read(data, None, future, given)
        figure = forecast_figure(
            panel,
            self.predict(
                panel, quantiles, horizon=horizon, non_negative=non_negative, limits=limits
            ),
        )
        if output:
            save_figure(figure, output)
        return figure
