"""The Python front door."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch
from matplotlib.figure import Figure

from distdiff.config import Config, build_config, changed
from distdiff.config.loading import given, read_settings
from distdiff.data.panel import Panel
from distdiff.data.reading import Source, read_and_warn
from distdiff.display.figures import save_figure
from distdiff.display.terminal import progress_bar
from distdiff.errors import DistdiffError
from distdiff.evaluation.backtest import Backtest, run_backtest
from distdiff.forecasting.plots import forecast_figure
from distdiff.forecasting.tables import NextHorizon, checked_levels
from distdiff.forecasting.trained import RECORD, TrainedModel
from distdiff.runtime.hardware import best_device, using_threads
from distdiff.runtime.ranks import Ranks
from distdiff.training.trainer import Trainer

PathLike = str | os.PathLike[str]


class Forecaster:
    """A diffusion forecaster with calibrated intervals.

    `data` is always a path, a wide or long DataFrame, or the result of `read_series`. Results are
    long DataFrames in the data's own units and time zone.

    `config` is a YAML file, and `settings` overrides anything in it, as in
    `{"model.dropout": 0.2}`. The named arguments override both; unset, the horizon is 96 and the
    context 192 or what short data allows.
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
    ) -> None:
        named = {
            "data.horizon": horizon,
            "data.context": context,
            "preset": preset,
            "training.epochs": epochs,
            "training.max_steps": max_steps,
            "training.seed": seed,
        }
        layers = read_settings(Path(config)) if config else {}, settings or {}, given(named)
        self._config = build_config(*layers)
        self._model: TrainedModel | None = None

    def __repr__(self) -> str:
        state = f"fitted on {len(self._model.names):,} series" if self._model else "not fitted"
        return f"Forecaster(horizon={self.horizon}, preset={self._config.preset!r}, {state})"

    @property
    def horizon(self) -> int:
        return self._config.data.horizon

    @property
    def t_delta(self) -> int:
        """The diffusion step at which drift begins, and early sampling stops."""
        return self._fitted().t_delta

    def _fitted(self) -> TrainedModel:
        if self._model is None:
            raise DistdiffError("This Forecaster is not fitted. Call fit or Forecaster.load first.")
        return self._model

    def fit(self, data: Source) -> Self:
        """Train from scratch. The last fifth of each series is left unseen, for `backtest`."""
        path = (
            str(Path(data).expanduser().absolute()) if isinstance(data, str | os.PathLike) else None
        )
        config = changed(self._config, {"data.dataset": None, "data.path": path})
        with using_threads(config.runtime.threads):
            trainer = Trainer(config, read_and_warn(data, config.reading), Ranks(config.runtime))
            steps = trainer.plan.total_steps
            with progress_bar() as bar:
                while not trainer.finished:
                    trainer.run_epoch(lambda: bar.show("Training", trainer.progress.step, steps))
            self._model = trainer.finish()
        return self

    def _read(self, data: Source) -> Panel:
        return self._fitted().read(data)

    def _sampling(self, **settings: Any) -> Config:
        """Float32 unless told otherwise: half precision would let a row's neighbours in the batch
        change its last digits."""
        config = self._fitted().config
        chosen = {f"evaluation.{key}": value for key, value in given(settings).items()}
        if config.runtime.precision == "auto":
            chosen["runtime.precision"] = "float32"
        return changed(config, chosen)

    def predict(
        self,
        data: Source,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        *,
        sampler: str = "calibrated",
        seed: int | None = None,
        non_negative: bool = False,
    ) -> pd.DataFrame:
        """`unique_id, ds, mean` and a column per quantile, for the horizon after each series.

        With `non_negative`, a series that is never negative in `data` is forecast so too.
        """
        levels, config = checked_levels(quantiles), self._sampling(sampler=sampler, seed=seed)
        horizon = NextHorizon.of(
            self._fitted(), config, self._read(data), non_negative=non_negative
        )
        with using_threads(config.runtime.threads):
            return horizon.quantiles(levels)

    def sample(
        self,
        data: Source,
        samples: int = 100,
        *,
        sampler: str = "calibrated",
        seed: int | None = None,
        non_negative: bool = False,
    ) -> pd.DataFrame:
        """`unique_id, ds, sample, y`: paths that are joint over the horizon, series by series."""
        config = self._sampling(sampler=sampler, samples=samples, seed=seed)
        horizon = NextHorizon.of(
            self._fitted(), config, self._read(data), non_negative=non_negative
        )
        with using_threads(config.runtime.threads):
            return horizon.paths()

    def backtest(
        self, data: Source, *, stride: int | None = None, sampler: str = "calibrated"
    ) -> Backtest:
        """Forecast from origins after the end of fitting, beside the simple baselines.

        The result has the frames `scores`, `by_series`, `by_lead` and `forecasts`, and a `verdict`.
        """
        config = self._sampling(sampler=sampler, stride=stride)
        with using_threads(config.runtime.threads):
            return run_backtest(self._fitted(), config, self._read(data))

    def plot(
        self,
        data: Source,
        path: PathLike | None = None,
        quantiles: Sequence[float] = (0.05, 0.25, 0.75, 0.95),
        *,
        non_negative: bool = False,
    ) -> Figure:
        """Draw the history and forecast fan of the first twelve series, and save it to `path`."""
        panel = self._read(data)
        figure = forecast_figure(panel, self.predict(panel, quantiles, non_negative=non_negative))
        if path is not None:
            save_figure(figure, Path(path).expanduser())
        return figure

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `model.safetensors` and `model.json` into a folder."""
        model, folder = self._fitted(), Path(path).expanduser()
        if (folder / RECORD).exists() and not overwrite:
            raise DistdiffError(
                f"{folder} already holds a model. Pass overwrite=True to replace it."
            )
        model.save(folder)

    @classmethod
    def load(cls, path: PathLike, device: str | torch.device | None = None) -> Self:
        """Open a saved model or a run's folder, on a GPU if there is one."""
        place = best_device() if device is None else torch.device(device)
        forecaster = cls()
        forecaster._model = TrainedModel.load(Path(path).expanduser(), place)
        forecaster._config = forecaster._model.config
        return forecaster
