"""Fit a calibration on the validation split, shared among the ranks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from distdiff.calibration.centre import Centre, Skill, fit_linear_share
from distdiff.calibration.dependence import RANKED_PATHS, coherence, fit_noise_share, rank_scores
from distdiff.calibration.factors import Factors
from distdiff.calibration.intervals import corrected, fit_corrections, on_floor, scores_of
from distdiff.calibration.record import Calibration
from distdiff.calibration.simple import LinearMap, naive_periods, repeat
from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.diffusion.sampling import Sampling
from distdiff.diffusion.schedules import FULL
from distdiff.model.quantiles import LEVELS
from distdiff.model.revin import VARIANCE_FLOOR, moments

if TYPE_CHECKING:  # Accelerate is slow to import, and a forecast does without
    from distdiff.runtime.ranks import Ranks

FEW_HORIZONS = 5
_CALIBRATED_VALUES, _CALIBRATED_ROWS = 900_000, 16_000
_RANKED_VALUES = 6_000
_FACTOR_VALUES, _FACTOR_WINDOWS = 2_000_000, 200


class Forecasts(NamedTuple):
    """One-call forecasts of some rows, whole and on the CPU on every rank."""

    context: Tensor
    target: Tensor
    series: Tensor
    elapsed: Tensor  # steps since the split's first origin
    centre: Tensor
    offsets: Tensor

    @classmethod
    def of(cls, sampling: Sampling, windows: Windows, rows: Tensor, ranks: Ranks) -> Forecasts:
        chunks = sampling.chunks(windows, ranks.shard(rows), sampling.centre_draws)
        calls, shape = [sampling.one_call(batch) for batch in chunks], (len(rows), windows.horizon)
        batch = windows.gather(rows).map(Tensor.cpu)
        return cls(
            batch.context,
            batch.target,
            batch.series,
            batch.origin - torch.tensor(windows.first)[batch.series],
            ranks.gather([centre for centre, _ in calls], *shape),
            ranks.gather([o for _, o in calls if o is not None], *shape, len(LEVELS)),
        )

    @classmethod
    def of_training(
        cls, sampling: Sampling, dataset: Dataset, rows: Tensor, ranks: Ranks
    ) -> Forecasts:
        """A third as many as those validation rows."""
        return cls.of(sampling, dataset.train, dataset.train.spread(1 + len(rows) // 3), ranks)


def _skill(forecasts: Forecasts, mix: Centre, naive_period: int) -> Skill:
    context, target, series, elapsed, centre, _ = forecasts
    horizon = target.shape[1]
    naive = repeat(context, horizon, naive_period)
    stretches = (elapsed[:, None] + torch.arange(horizon)) // horizon
    return Skill.of(mix(context, centre) - naive, target - naive, stretches, series)


def linear_map(dataset: Dataset, ranks: Ranks) -> LinearMap | None:
    return LinearMap.of(dataset.train, ranks) if dataset.config.model.linear_blend else None


def fit_centre(
    held_out: Forecasts, seen: Callable[[], Forecasts], dataset: Dataset, linear: LinearMap | None
) -> Centre:
    """First the linear map's share, then the trust in that mix against the best naive forecast."""
    context, target, centre = held_out.context, held_out.target, held_out.centre
    fitted = Centre()
    if linear:
        fitted = Centre(linear, fit_linear_share(centre, linear(context), target))
    if not dataset.config.model.shrinkage:
        return fitted
    horizon, season = target.shape[1], dataset.panel.calendar.season
    naive = {
        p: repeat(context, horizon, p) for p in naive_periods(season, context.shape[1]).values()
    }
    period = min(naive, key=lambda p: float((naive[p] - target).square().nanmean()))
    least_variance, spans = 0.0, dataset.validation_spans
    if spans.max() < FEW_HORIZONS:
        # So short a period cannot show how skill varies over time; the training split can.
        longer = dataset.borders[:, 0].sum() / horizon / spans.sum()
        least_variance = _skill(seen(), fitted, period).variance * float(longer)
    trust = _skill(held_out, fitted, period).trust(least_variance)
    return replace(fitted, naive_period=period, trust=trust)


def fit_marginals(
    sampling: Sampling,
    dataset: Dataset,
    rows: Tensor,
    ranks: Ranks,
    mix: Centre | None = None,
    known_spans: float = 0.0,
) -> tuple[Calibration, Tensor]:
    """The calibration of each lead, and the validation outcomes' normal scores under it."""
    held_out = Forecasts.of(sampling, dataset.validation, rows, ranks)
    seen = Forecasts.of_training(sampling, dataset, rows, ranks)
    mix = mix or fit_centre(held_out, lambda: seen, dataset, linear_map(dataset, ranks))
    context, target, _, _, centre, offsets = map(torch.cat, zip(held_out, seen, strict=True))
    residual = target - mix(context, centre)

    # After a flat context the spread is only RevIN's floor, and says nothing of other forecasts.
    flat = moments(context)[1].square() < 2 * VARIANCE_FLOOR
    residual = residual.masked_fill(flat & ~flat.all(), torch.nan)
    progress = held_out.elapsed / torch.tensor(dataset.validation.counts)[held_out.series]
    progress = torch.cat([progress, -torch.ones(len(seen.series))])
    spans, pretrained = (
        dataset.validation_spans + known_spans,
        dataset.config.model.network == "prior",
    )
    corrections = fit_corrections(
        offsets, residual, progress, spans, pretrained=pretrained, spread=ranks.map
    )
    scores = scores_of(corrected(held_out.offsets, corrections), residual[: len(rows)])
    return Calibration(corrections, mix), scores.masked_fill(on_floor(held_out.offsets), torch.nan)


def calibration_rows(windows: Windows) -> Tensor:
    rows = _CALIBRATED_VALUES // max(windows.horizon, min(windows.context // 2, 200))
    return windows.spread(max(1, min(rows, _CALIBRATED_ROWS)))


def recalibrate(
    old: Calibration, sampling: Sampling, dataset: Dataset, ranks: Ranks
) -> Calibration:
    """Move the intervals towards what newer outcomes, the dataset's validation split, call for.

    The old ones count as much as a validation period of the older data.
    """
    data, spans = dataset.config.data, dataset.validation_spans
    known = max(1.0, data.validation_fraction * float(dataset.borders[:, 0].mean()) / data.horizon)
    rows = calibration_rows(dataset.validation)
    new, _ = fit_marginals(sampling, dataset, rows, ranks, old.centre, known)
    share = float(spans.mean() / (spans.mean() + known))
    return replace(old, corrections=old.corrections.lerp(new.corrections, share))


def fit_factors(
    calibration: Calibration, sampling: Sampling, windows: Windows, ranks: Ranks | None
) -> Factors | None:
    """From the normal scores of all series' outcomes, at the same origins."""
    series, horizon = len(windows.counts), windows.horizon
    if series < 2 or not len(windows):
        return None
    rows = windows.abreast(
        min(max(1, _FACTOR_VALUES // series // max(horizon, 48)), _FACTOR_WINDOWS)
    )
    present, pieces = rows[rows >= 0], []
    for batch in sampling.chunks(
        windows, ranks.shard(present) if ranks else present, sampling.centre_draws
    ):
        centre, offsets = sampling.one_call(batch)
        assert offsets is not None
        residual = batch.target - calibration.centre(batch.context, centre)
        scores = scores_of(corrected(offsets, calibration.corrections), residual)
        pieces.append(scores.masked_fill(on_floor(offsets), torch.nan))
    scores = torch.full((*rows.shape, horizon), torch.nan)
    scores[rows >= 0] = (
        ranks.gather(pieces, len(present), horizon) if ranks else torch.cat(pieces).cpu()
    )
    return Factors.fit(scores, min(len(rows), 1 + (windows.windows - 1) / horizon))


def calibrate(sampling: Sampling, dataset: Dataset, ranks: Ranks) -> Calibration:
    windows, horizon = dataset.validation, dataset.validation.horizon
    calibration, outcomes = fit_marginals(sampling, dataset, calibration_rows(windows), ranks)
    rows = windows.spread(min(max(8, _RANKED_VALUES // horizon), 128))
    pieces = [
        rank_scores(sampling.paths(batch, RANKED_PATHS, stop=FULL))
        for batch in sampling.chunks(windows, ranks.shard(rows), RANKED_PATHS)
    ]
    paths = ranks.gather(pieces, len(rows), RANKED_PATHS, horizon)
    share = fit_noise_share(coherence(paths), coherence(outcomes), horizon)
    joint = dataset.config.model.joint
    factors = fit_factors(calibration, sampling, windows, ranks) if joint else None
    return replace(calibration, noise_share=share, factors=factors)
