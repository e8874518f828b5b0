"""The one scorer: forecast windows on all ranks, and give terms for each row that callers sum."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from distdiff.config import Config
from distdiff.data.batch import Batch
from distdiff.data.windows import Windows, coprime_stride
from distdiff.errors import counted, option, warn
from distdiff.evaluation.metrics import (
    INTERVAL_LEVELS,
    added,
    forecast_terms,
    point_terms,
    total,
)
from distdiff.methods.simple import Ridge, Simple, naive_forecasts
from distdiff.model.marginals import Forecast
from distdiff.model.model import Model
from distdiff.runtime.ranks import Ranks

MODEL = "distdiff"
Progress = Callable[[str, int, int], None]  # (what, done, of)
_CPU_TERAFLOPS, _FEW_WINDOWS = 2.0, 30
T = TypeVar("T")


def silently(*_: object) -> None:
    """Shows no progress."""


def simple_baselines(train: Windows, season: int, ranks: Ranks) -> dict[str, Simple]:
    """The forecasts that a model has to beat."""
    ridge = {"least squares": Ridge.fit(train, ranks)} if len(train) else {}
    return {**naive_forecasts(season, train.context), **ridge}


def affordable_flops(config: Config, device: torch.device) -> float:
    """A CPU's budget does not grow with the ranks, so that any number of them scores alike."""
    usual = _CPU_TERAFLOPS if device.type == "cpu" else math.inf
    return (config.evaluation.teraflops or usual) * 1e12


def asked_stride(config: Config, windows: Windows, season: int) -> int | None:
    """The one that is set, or the widest that leaves `evaluation.windows` and varies the hour."""
    settings = config.evaluation
    if settings.stride or not settings.windows:
        return settings.stride
    strides = range(max(windows.windows // settings.windows, 1), 0, -1)
    return next(stride for stride in strides if math.gcd(stride, season) == 1)


def scoring_stride(
    windows: Windows, models: Sequence[Model], season: int, device: torch.device
) -> int:
    """Take the stride that is set, or the smallest at which the budget pays for these models."""
    config, flops = models[0].config, windows.rows * sum(model.flops_per_row for model in models)
    least = flops / affordable_flops(config, device)
    return asked_stride(config, windows, season) or coprime_stride(least, season)


def warn_if_few(windows: Windows) -> None:
    """Scores that rest on so few origins can be far from those of the whole period."""
    if windows.windows >= _FEW_WINDOWS:
        return
    whole, scored = windows.strided(1).windows, counted(windows.windows, "window")
    remedy = f"{option('evaluation.stride', 1)} scores all {whole:,}"
    remedy = remedy if whole > windows.windows else "The data holds no more"
    warn(f"These scores rest on only {scored}, so they are rough. {remedy}.")


class Scored(NamedTuple):
    """One batch, with the model's forecast of it."""

    batch: Batch
    forecast: Forecast
    terms: dict[str, Tensor]
    """For the model and each baseline, [rows, horizon, 1 + scores] that add up to `averages`."""


@dataclass(frozen=True)
class Scorer:
    """Scores a model and the baselines on the same windows."""

    model: Model
    windows: Windows
    ranks: Ranks
    baselines: Mapping[str, Simple] = field(default_factory=dict)
    levels: Sequence[float] = ()
    """The quantiles that each forecast is handed on with."""
    progress: Progress = silently

    def _scored(self, rows: Tensor) -> Scored:
        batch = self.windows.gather(rows)
        forecast = self.model.forecast(batch, (*INTERVAL_LEVELS, *self.levels))
        terms = {MODEL: forecast_terms(forecast, batch.target)}
        for name, baseline in self.baselines.items():
            terms[name] = point_terms(baseline.forecast(batch).centre, batch.target)
        wanted = forecast.quantiles[..., len(INTERVAL_LEVELS) :]
        return Scored(batch, forecast._replace(quantiles=wanted), terms)

    def each(self, summarise: Callable[[Scored], T], rows: Tensor | None = None) -> Iterator[T]:
        """Yield a summary of each batch, in order and on every rank. Unset, `rows` are all."""
        model, windows, ranks = self.model, self.windows, self.ranks
        rows, size = torch.arange(len(windows)) if rows is None else rows, model.chunk_size(windows)
        summaries = ranks.map_chunks(lambda some: summarise(self._scored(some)), rows, size)
        with model.sampling.planned(len(rows) * windows.width * model.flops_per_row / ranks.size):
            for done, summary in enumerate(summaries, 1):
                self.progress("Scoring", min(done * size, len(rows)), len(rows))
                yield summary

    def totals(self, rows: Tensor | None = None) -> dict[str, Tensor]:
        """Sum the terms of the model and of each baseline."""
        return added(self.each(lambda one: {k: total(v) for k, v in one.terms.items()}, rows))
