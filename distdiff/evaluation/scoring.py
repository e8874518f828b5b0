"""Score a predictor and the baselines on the same rows."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from distdiff.config import Config
from distdiff.data.batch import Batch
from distdiff.data.windows import Windows, coprime_stride
from distdiff.errors import counted, option, warn
from distdiff.evaluation.metrics import (
    INTERVAL_LEVELS,
    POINT_SCORES,
    SCORES,
    forecast_terms,
    point_terms,
    total,
)
from distdiff.forecasting.marginals import Forecast
from distdiff.forecasting.samplers import Predictor
from distdiff.methods.simple import Ridge, Simple, naive_forecasts
from distdiff.runtime.journal import Journal

MODEL = "distdiff"
Progress = Callable[[str, int, int], None]  # (what, done, of)
_CPU_TERAFLOPS, _FEW_WINDOWS = 2.0, 30
_PIECE_FLOPS, _MOST_PIECES = 1e11, 200  # a piece takes a CPU a few seconds


def silently(*_: object) -> None:
    """Shows no progress."""


def simple_baselines(train: Windows, season: int, journal: Journal) -> dict[str, Simple]:
    """The forecasts that a model has to beat."""
    ridge = {"least squares": Ridge.fit(train, journal)} if len(train) else {}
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
    windows: Windows, predictors: Sequence[Predictor], season: int, device: torch.device
) -> int:
    """The stride that is set, or the smallest at which the budget pays for all these predictors."""
    config = predictors[0].config
    flops = windows.rows * sum(predictor.flops_per_row for predictor in predictors)
    return asked_stride(config, windows, season) or coprime_stride(
        flops / affordable_flops(config, device), season
    )


def warn_if_few(windows: Windows) -> None:
    """Scores that rest on so few origins can be far from those of the whole period."""
    if windows.windows >= _FEW_WINDOWS:
        return
    whole, scored = windows.strided(1).windows, counted(windows.windows, "window")
    remedy = f"{option('evaluation.stride', 1)} scores all {whole:,}"
    remedy = remedy if whole > windows.windows else "The data holds no more"
    warn(f"These scores rest on only {scored}, so they are rough. {remedy}.")


def scored_batches(
    predictor: Predictor,
    baselines: Mapping[str, Simple],
    windows: Windows,
    rows: Tensor,
    levels: Sequence[float] = (),
) -> Iterator[tuple[Batch, Forecast, dict[str, Tensor]]]:
    """Each batch, with the model's forecast at these levels, its terms and every baseline's."""
    for batch in predictor.chunks(windows, rows):
        forecast = predictor.forecast(batch, (*INTERVAL_LEVELS, *levels))
        terms = {MODEL: forecast_terms(forecast, batch.target)}
        for name, baseline in baselines.items():
            terms[name] = point_terms(baseline.forecast(batch).centre, batch.target)
        wanted = forecast.quantiles[..., len(INTERVAL_LEVELS) :]
        yield batch, forecast._replace(quantiles=wanted), terms


def score_rows(
    predictor: Predictor,
    baselines: Mapping[str, Simple],
    windows: Windows,
    rows: Tensor,
    journal: Journal,
    progress: Progress = silently,
) -> dict[str, Tensor]:
    """The model's and each baseline's sums over the rows, for `averages`."""
    widths = {MODEL: len(SCORES)} | dict.fromkeys(baselines, len(POINT_SCORES))
    ranks, label = journal.ranks, f"scores of {len(rows)} rows, {predictor.config.evaluation}"

    def own_sums(some: Tensor) -> dict[str, Tensor]:
        sums = {
            name: torch.zeros(1 + width, dtype=torch.float64, device=windows.device)
            for name, width in widths.items()
        }
        for _, _, terms in scored_batches(predictor, baselines, windows, ranks.shard(some)):
            for name in sums:
                sums[name] += total(terms[name])
        return sums

    def score(some: Tensor) -> dict[str, Tensor]:
        sums = ranks.all_or_none(partial(own_sums, some))
        return {name: ranks.sum(part).cpu() for name, part in sums.items()}

    flops = len(rows) * windows.width * predictor.flops_per_row
    count = min(math.ceil(flops / _PIECE_FLOPS), _MOST_PIECES, len(rows))
    pieces = []
    with predictor.inference.planned(flops / ranks.size):
        for some in rows.tensor_split(max(count, 1)):
            pieces.append(journal.piece(label, partial(score, some)))
            progress("Scoring", len(pieces), count)
    return {name: torch.stack([piece[name] for piece in pieces]).sum(0) for name in widths}
