"""Fit an ensemble's calibration on the validation split, shared among the ranks."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from distdiff.calibration.dependence import RANKED_PATHS, coherence, fit_noise_share, rank_scores
from distdiff.calibration.record import Calibration
from distdiff.data.dataset import Dataset
from distdiff.diffusion.grid import FULL
from distdiff.evaluation.forecasts import ROWS_PER_HORIZON, Forecasts
from distdiff.evaluation.validation import fit_intervals, weight_of_evidence
from distdiff.forecasting.ensemble import PRETRAINED_EVIDENCE, Ensemble
from distdiff.forecasting.recent import fit_factors
from distdiff.forecasting.samplers import Predictor

_LEAST_ORIGINS = 16  # that the dependence between series is fitted on
_RANKED_VALUES, _RANKED_ROWS = 6_000, (8, 128)


def share_of_new(dataset: Dataset) -> tuple[float, float]:
    """In an update, the older outcomes count as much as a validation period of the older data.

    Returns how many horizons that is, and the share that the newer ones then have.
    """
    data, spans = dataset.config.data, dataset.validation_spans
    known = max(1.0, data.validation_fraction * float(dataset.borders[:, 0].mean()) / data.horizon)
    return known, float(spans.mean() / (spans.mean() + known))


def recalibrate(old: Calibration, ensemble: Ensemble, newer: Forecasts) -> Calibration:
    """Move the intervals towards what newer outcomes call for."""
    known, share = share_of_new(newer.dataset)
    corrections, _ = fit_intervals(ensemble, newer, known)
    return replace(old, corrections=old.corrections.lerp(corrections, share))


def calibrate(ensemble: Ensemble, held_out: Forecasts) -> Calibration:
    """The intervals, then the dependence across leads, then that between series."""
    config, windows, journal = held_out.dataset.config, held_out.windows, held_out.journal
    corrections, outcomes = fit_intervals(ensemble, held_out)
    shaper, spans = ensemble.shaper, held_out.dataset.validation_spans
    if shaper.method.mixes_series:  # noise in its paths would loosen the ties between the series
        return Calibration(corrections)
    inference, (least, most) = shaper.inference(config), _RANKED_ROWS
    rows = windows.evenly_spaced(min(max(least, _RANKED_VALUES // windows.horizon), most))

    def ranked(some: Tensor) -> Iterator[Tensor]:
        for batch in inference.chunks(windows, some, RANKED_PATHS):
            yield rank_scores(inference.paths(batch, RANKED_PATHS, stop=FULL))

    shape = windows.width, RANKED_PATHS, windows.horizon
    paths = journal.over_rows("paths", ranked, rows, shape, 2 * least)
    share = fit_noise_share(coherence(paths), coherence(outcomes), windows.horizon)
    if shaper.method.recipe.adapts_paths:  # white noise would undo what it sees in each series
        share = max(share, 0) * weight_of_evidence(spans, PRETRAINED_EVIDENCE)
    calibration = Calibration(corrections, share)
    origins = max(int(ROWS_PER_HORIZON * spans.max()), _LEAST_ORIGINS) if ensemble.evidence else 0
    if any(network.inference(config).sampled for network in ensemble.networks):
        origins = max(len(held_out.batch.target) // len(spans), _LEAST_ORIGINS)  # within the budget
    factors = fit_factors(Predictor(ensemble, calibration, config), windows, journal, origins)
    return replace(calibration, factors=factors)
