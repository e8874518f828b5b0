"""Move a calibration towards what newer outcomes call for."""

from dataclasses import replace

from distdiff.calibration.record import Calibration
from distdiff.data.dataset import Dataset
from distdiff.evaluation.forecasts import Forecasts
from distdiff.evaluation.validation import fit_intervals
from distdiff.forecasting.ensemble import Ensemble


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
    corrections = fit_intervals(ensemble, newer, known).corrections
    return replace(old, corrections=old.corrections.lerp(corrections, share))
