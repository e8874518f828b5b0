"""The Python front door."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch
from matplotlib.figure import Figure

from distdiff.config import Config, build_config, changed
from distdiff.config.catalogue import SHIPPED_PRIOR, STREAM
from distdiff.config.loading import read_settings
from distdiff.config.schema import ReadingConfig
from distdiff.data.panel import Panel
from distdiff.display.figures import save_figure
from distdiff.display.terminal import progress_bar
from distdiff.errors import DistdiffError, warn
from distdiff.evaluation.backtest import run_backtest
from distdiff.evaluation.report import Backtest
from distdiff.forecasting.ahead import NextHorizon
from distdiff.forecasting.anomalies import find_anomalies
from distdiff.forecasting.explanation import explanation
from distdiff.forecasting.model_files import holds_model
from distdiff.forecasting.plots import anomaly_figure, explanation_figure, forecast_figure
from distdiff.forecasting.stored import load_model, load_prior, save_model
from distdiff.forecasting.tables import checked_levels
from distdiff.forecasting.totals import Groupings, ending_together, total_quantiles, with_groups
from distdiff.forecasting.trained import TrainedModel
from distdiff.reading import Source, read_and_warn
from distdiff.runtime.hardware import checked_device
from distdiff.runtime.journal import Journal
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.threads import isolated_torch
from distdiff.settings import flatten
from distdiff.settings import given as without_none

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
        }
        layers = read_settings(Path(config)) if config else {}, settings or {}, without_none(named)
        self._config = build_config(*layers)
        self._model: TrainedModel | None = None
        self._device: torch.device | None = None

    @classmethod
    def pretrained(
        cls,
        horizon: int,
        *,
        prior: PathLike = SHIPPED_PRIOR,
        device: str | torch.device | None = None,
        known: Sequence[str] | None = None,
        observed: Sequence[str] | None = None,
        holidays: str | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> Self:
        """A forecaster that needs no `fit`, for data of any frequency.

        Args:
            horizon: Steps to forecast.
            prior: A shipped prior's name, or the folder of a `distdiff pretrain` run.
            device: `cpu`, `cuda` or `cuda:N`; by default a GPU if there is one.
            known: Columns whose future values are given. Each series shows their effect by itself.
            observed: Columns that are known only up to the present, and may lead the series.
            holidays: A country whose public holidays are a covariate, such as `DE` or `DE-BY`.
            settings: Other settings, as in `{"data.seasons": [8]}`.
        """
        settings = {"model.prior": str(prior)} | flatten(settings or {})
        forecaster = cls(
            horizon, known=known, observed=observed, holidays=holidays, settings=settings
        )
        with isolated_torch(None):
            model = load_prior(forecaster._config.model.prior, checked_device(device))
        forecaster._model = model.for_settings(forecaster._config)
        forecaster._device = None if device is None else model.device
        return forecaster

    def __repr__(self) -> str:
        state = f"fitted on {len(self._model.names):,} series" if self._model else "not fitted"
        state = "pretrained" if self._model and not self._model.fitted else state
        return f"Forecaster(horizon={self.horizon}, preset={self._config.preset!r}, {state})"

    @property
    def horizon(self) -> int:
        """The steps that a forecast has unless others are asked for."""
        return self._config.data.horizon

    @property
    def t_delta(self) -> int:
        """The diffusion step at which drift begins, and the `early` sampler stops."""
        return self._fitted().t_delta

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

    @contextmanager
    def _ahead(self, panel: Panel, config: Config, **options: Any) -> Iterator[NextHorizon]:
        with isolated_torch(config.runtime.threads):
            yield NextHorizon.of(self._fitted(), config, panel, **options)

    def fit(self, data: Source) -> Self:
        """Train on all of `data`, from the prior where that suits it.

        A copy of the model that has not seen the last fifth is kept, so `backtest(data)` is honest.

        Args:
            data: The series to learn from.
        """
        from distdiff.fitting.fit import fit  # a forecast alone imports no training

        config = changed(self._config, {"data.dataset": None, "data.path": _path_of(data)})
        with isolated_torch(config.runtime.threads), progress_bar() as bar:
            ranks = Ranks(config.runtime, self._device)
            model = fit(config, read_and_warn(data, config.reading), ranks, bar.show)
        self._model = model.to(self._device or ranks.device)
        return self

    def tune(
        self,
        data: Source,
        time_budget: str | float | None = "10m",
        trials: int | None = None,
        space: PathLike | None = None,
        out: PathLike | None = None,
    ) -> Self:
        """Search on Ray, and end up fitted with an ensemble of the trials that help.

        A Ray that is already running is used. The settings that you gave are not searched.

        Args:
            data: The series to learn from.
            time_budget: For the trials, such as `90s` or `2h`. Combining them comes on top.
            trials: The most trials; if unset, as many as the time allows, or 20 without a budget.
            space: `paper`, `default`, `wide` or a YAML file; if unset, the preset's own, or `wide`.
            out: A folder that keeps the search, and from which the same call goes on.
        """
        from distdiff.tuning.request import parse_duration
        from distdiff.tuning.search import tuned_model

        seconds = None if time_budget is None else parse_duration(str(time_budget))
        if trials is not None and trials < 1:
            raise DistdiffError(f"A search needs at least one trial, not {trials}.")
        config = changed(self._config, {"data.dataset": None, "data.path": _path_of(data)})
        panel, folder = read_and_warn(data, config.reading), Path(out).expanduser() if out else None
        with isolated_torch(config.runtime.threads), progress_bar() as bar:
            model = tuned_model(config, panel, seconds, trials, str(space or ""), folder, bar.show)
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
        from distdiff.fitting.update import update

        model = self._fitted()
        with isolated_torch(model.config.runtime.threads), progress_bar() as bar:
            journal = Journal(Ranks(model.config.runtime, model.device))
            self._model = update(model, model.config, model.read(data), journal, bar.show)
        return self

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
            track: Adjust the intervals by their misses on the rows of `data` since fitting.
        """
        levels, config = checked_levels(quantiles), self._sampling(sampler=sampler, seed=seed)
        panel = self._fitted().read(data, None, future, given)
        with self._ahead(
            panel, config, horizon=horizon, non_negative=non_negative, track=track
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
        """
        config = self._sampling(sampler=sampler, samples=samples, seed=seed)
        panel = self._fitted().read(data, None, future, given)
        with self._ahead(
            panel, config, horizon=horizon, non_negative=non_negative, joint=True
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
        """
        levels = checked_levels(quantiles)
        config = self._sampling(sampler="calibrated", samples=samples, seed=seed)
        options = with_groups(data, ReadingConfig(), config.reading, by)
        panel = ending_together(self._fitted().read(data, options, future, given), by, self.horizon)
        with self._ahead(
            panel, config, horizon=horizon, non_negative=non_negative, joint=True
        ) as ahead:
            return total_quantiles(ahead, levels, by, over_horizon=over_horizon)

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
        panel, config = (
            self._fitted().read(data, None, future),
            self._sampling(sampler="calibrated"),
        )
        with self._ahead(panel, config, horizon=horizon) as ahead:
            table = explanation(ahead)
        if plot is not None:
            save_figure(explanation_figure(panel, table), Path(plot).expanduser())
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
        with isolated_torch(config.runtime.threads):
            table = find_anomalies(model, config, model.read(data), level, since, accept_after)
        if plot is not None:
            save_figure(anomaly_figure(table), Path(plot).expanduser())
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
            return run_backtest(model, config, model.read(data), rolling, levels)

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
        """
        panel = self._fitted().read(data, None, future, given)
        figure = forecast_figure(
            panel, self.predict(panel, quantiles, horizon=horizon, non_negative=non_negative)
        )
        if path is not None:
            save_figure(figure, Path(path).expanduser())
        return figure

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `model.safetensors` and `model.json` into a folder.

        Args:
            path: The folder.
            overwrite: Replace a model that is there.
        """
        model, folder = self._fitted(), Path(path).expanduser()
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


def _path_of(data: Source) -> str | None:
    return str(Path(data).expanduser().absolute()) if isinstance(data, str | os.PathLike) else None
