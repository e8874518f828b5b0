"""The Python front door."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch
from matplotlib.figure import Figure

from distdiff.config import Config, build_config, changed
from distdiff.config.catalogue import SHIPPED_PRIOR
from distdiff.config.loading import given, read_settings
from distdiff.data.panel import Panel
from distdiff.data.reading import Source, read_and_warn
from distdiff.display.figures import save_figure
from distdiff.display.terminal import progress_bar
from distdiff.errors import DistdiffError
from distdiff.evaluation.backtest import Backtest, run_backtest
from distdiff.forecasting.plots import forecast_figure
from distdiff.forecasting.stored import RECORD, load_model, load_prior, save_model
from distdiff.forecasting.tables import NextHorizon, checked_levels
from distdiff.forecasting.trained import TrainedModel
from distdiff.runtime.hardware import checked_device
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.threads import as_guest
from distdiff.training.trainer import Trainer
from distdiff.training.update import delivered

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
        state = "pretrained" if self._model and self._model.is_prior else state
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

    @classmethod
    def pretrained(
        cls,
        horizon: int,
        *,
        prior: PathLike = SHIPPED_PRIOR,
        device: str | torch.device | None = None,
    ) -> Self:
        """A forecaster that needs no `fit`, for data of any frequency.

        Args:
            horizon: Steps to forecast.
            prior: The shipped prior's name, or the folder of a `distdiff pretrain` run.
            device: `cpu`, `cuda` or `cuda:N`; by default a GPU if there is one.
        """
        with as_guest(None):
            model = load_prior(str(prior), checked_device(device)).for_horizon(horizon)
        forecaster = cls(horizon, settings={"model.prior": str(prior)})
        forecaster._model = model
        return forecaster

    def fit(self, data: Source) -> Self:
        """Train on all of `data`, from the prior where that suits it.

        A copy of the model that has not seen the last fifth is kept, so `backtest(data)` is honest.

        Args:
            data: The series to learn from.
        """
        path = (
            str(Path(data).expanduser().absolute()) if isinstance(data, str | os.PathLike) else None
        )
        config = changed(self._config, {"data.dataset": None, "data.path": path})
        with as_guest(config.runtime.threads), progress_bar() as bar:
            panel = read_and_warn(data, config.reading)
            trainer = Trainer(config, panel, Ranks(config.runtime))
            steps = trainer.plan.total_steps
            while not trainer.finished:
                trainer.run_epoch(lambda: bar.show("Training", trainer.progress.step, steps))
            self._model = delivered(trainer, panel, partial(bar.show, "Learning the newest rows"))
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
        horizon: int | None = None,
        sampler: str = "calibrated",
        seed: int | None = None,
        non_negative: bool = False,
    ) -> pd.DataFrame:
        """`unique_id, ds, mean` and a column per quantile, for the horizon after each series.

        With `non_negative`, a series that is never negative in `data` is forecast so too.
        """
        levels, config = checked_levels(quantiles), self._sampling(sampler=sampler, seed=seed)
        with as_guest(config.runtime.threads):
            ahead = NextHorizon.of(
                self._fitted(), config, self._read(data), horizon=horizon, non_negative=non_negative
            )
            return ahead.quantiles(levels)

    def sample(
        self,
        data: Source,
        samples: int = 100,
        *,
        horizon: int | None = None,
        sampler: str = "calibrated",
        seed: int | None = None,
        non_negative: bool = False,
    ) -> pd.DataFrame:
        """`unique_id, ds, sample, y`: paths that are joint over the horizon, series by series."""
        config = self._sampling(sampler=sampler, samples=samples, seed=seed)
        with as_guest(config.runtime.threads):
            ahead = NextHorizon.of(
                self._fitted(), config, self._read(data), horizon=horizon, non_negative=non_negative
            )
            return ahead.paths()

    def backtest(
        self, data: Source, *, stride: int | None = None, sampler: str = "calibrated"
    ) -> Backtest:
        """Forecast from origins after the end of fitting, beside the simple baselines.

        The result has the frames `scores`, `by_series`, `by_lead` and `forecasts`, and a `verdict`.
        """
        config = self._sampling(sampler=sampler, stride=stride)
        with as_guest(config.runtime.threads):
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
        save_model(model, folder)

    @classmethod
    def load(cls, path: PathLike, device: str | torch.device | None = None) -> Self:
        """Open a saved model or a run's folder, on a GPU if there is one."""
        place = checked_device(device)
        forecaster = cls()
        with as_guest(None):
            model = load_model(Path(path).expanduser(), place)
        if model.is_prior:
            return cls.pretrained(model.config.data.horizon, prior=Path(path), device=place)
        forecaster._model, forecaster._config = model, model.config
        return forecaster
