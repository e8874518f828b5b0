"""The Python front door: making, training and storing a model."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import torch

from distdiff.config import build_config, changed
from distdiff.config.catalogue import SHIPPED_PRIOR, STREAM
from distdiff.config.loading import read_settings
from distdiff.display.terminal import progress_bar
from distdiff.errors import DistdiffError, warn
from distdiff.forecaster.forecasts import Forecasts, PathLike
from distdiff.forecasting.model_files import RECORD, WEIGHTS, holds_model
from distdiff.forecasting.stored import load_model, load_prior, save_model
from distdiff.forecasting.trained import TrainedModel
from distdiff.reading import Source, read_and_warn
from distdiff.runtime.hardware import checked_device
from distdiff.runtime.journal import Journal
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.threads import isolated_torch
from distdiff.settings import flatten
from distdiff.settings import given as without_none
from distdiff.storage import refuse_overwriting


class Forecaster(Forecasts):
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
            known: Columns whose future values are given. Each series shows their effect by itself.
            observed: Columns that are known only up to the present, and may lead the series.
            static: Columns with one value per series, by which they can be related.
            holidays: A country whose public holidays are a covariate, such as `DE` or `DE-BY`.
            related: Let series inform each other: `True` for all, or the columns that they share.
            settings: Other settings, as in `{"data.seasons": [8]}`.
        """
        settings = {"model.prior": str(prior)} | flatten(settings or {})
        forecaster = cls(
            horizon,
            known=known,
            observed=observed,
            static=static,
            holidays=holidays,
            related=related,
            settings=settings,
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
    def t_delta(self) -> int:
        """The diffusion step at which drift begins, and the `early` sampler stops."""
        return self._fitted().t_delta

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
        from distdiff.fitting.update import update

        model = self._fitted()
        with isolated_torch(model.config.runtime.threads), progress_bar() as bar:
            journal = Journal(Ranks(model.config.runtime, model.device))
            self._model = update(model, model.config, model.read(data), journal, bar.show)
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


def _path_of(data: Source) -> str | None:
    return str(Path(data).expanduser().absolute()) if isinstance(data, str | os.PathLike) else None
