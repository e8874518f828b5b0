"""What the validation split says of an ensemble: its scores, and how far its intervals are off."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from distdiff.calibration.intervals import fit_corrections
from distdiff.calibration.record import Calibration
from distdiff.evaluation.forecasts import Forecasts
from distdiff.evaluation.metrics import averages, point_terms, total
from distdiff.evaluation.scoring import MODEL, score_rows
from distdiff.forecasting.ensemble import Ensemble
from distdiff.forecasting.samplers import Predictor
from distdiff.networks.revin import VARIANCE_FLOOR, moments

_CRPS_SAMPLES, _ALIKE_SERIES = 20, 4


def weight_of_evidence(spans: np.ndarray, against: float, most_series: float = np.inf) -> float:
    """The share of all evidence that validation holds, given each series' outcomes without overlap.

    Series often move together, so their number counts only by its root.
    """
    outcomes = spans.max() * np.sqrt(np.minimum(np.count_nonzero(spans), most_series))
    return float(outcomes / (outcomes + against))


def fit_intervals(ensemble: Ensemble, held_out: Forecasts, known_spans: float = 0.0) -> Calibration:
    """The corrections of each lead."""
    dataset, parts = held_out.dataset, (held_out, held_out.of_training)
    centre, offsets = map(torch.cat, zip(*(part.combined(ensemble) for part in parts), strict=True))
    residual = torch.cat([part.batch.target for part in parts]) - centre
    # After a flat context the spread is only RevIN's floor, and says nothing of other forecasts.
    flat = (
        torch.cat([moments(part.batch.context)[1] for part in parts]).square() < 2 * VARIANCE_FLOOR
    )
    residual = residual.masked_fill(flat & ~flat.all(), torch.nan)
    counts = held_out.elapsed.new_tensor(dataset.validation.counts)[held_out.batch.series]
    progress = torch.cat(
        [(held_out.elapsed / counts).cpu(), -torch.ones(len(parts[1].batch.target))]
    )
    spans = dataset.validation_spans + known_spans
    series = torch.cat([part.batch.series for part in parts])
    on_host = offsets.cpu(), residual.cpu(), series.cpu(), progress, spans
    fit = partial(fit_corrections, *on_host, held_out.journal.ranks.map)
    corrections = held_out.journal.tensor("corrections", fit)
    # Pretrained intervals hold on most data, which a short period cannot disprove. A calm or a
    # rough one is so for all series at once, so more than a few of them add no evidence.
    return Calibration(corrections * weight_of_evidence(spans, ensemble.evidence, _ALIKE_SERIES))


def _point_sums(predictor: Predictor, sample: Forecasts, rows: Tensor) -> Tensor:
    """Each rank adds up the errors of its share, chunk by chunk, and keeps no forecast."""
    ensemble, windows, ranks = predictor.ensemble, sample.windows, sample.journal.ranks
    if len(rows) == len(sample.rows):  # the sample is all there is, and may be needed again
        return total(point_terms(sample.combined(ensemble)[0], sample.batch.target))

    def own_sums() -> Tensor:
        sums, largest = (
            torch.zeros(3, dtype=torch.float64, device=windows.device),
            predictor.largest,
        )
        for batch in largest.chunks(windows, ranks.shard(rows), largest.draws):
            forecasts = [member.forecast(batch, predictor.config) for member in ensemble.members]
            sums += total(point_terms(ensemble.combine(forecasts).centre, batch.target))
        return sums

    return ranks.sum(ranks.all_or_none(own_sums)).cpu()


def validate(ensemble: Ensemble, sample: Forecasts, most: int) -> dict[str, float]:
    """MSE and MAE of the centre on `most` rows, and the calibrated CRPS if that is the objective.

    Only the intervals are fitted on the `sample`, so memory does not grow with the rows.
    """
    config, rows = sample.dataset.config, sample.windows.evenly_spaced(most)
    predictor = Predictor(ensemble, Calibration.none(), config)
    scores = averages(_point_sums(predictor, sample, rows))
    if config.training.objective != "crps":
        return scores
    predictor = replace(predictor, calibration=fit_intervals(ensemble, sample))
    predictor = predictor.under(sampler="calibrated", samples=_CRPS_SAMPLES, mean="centre")
    sums = score_rows(predictor, {}, sample.windows, rows, sample.journal)[MODEL]
    return scores | {"crps": averages(sums)["crps"]}
