"""Each epoch's scores on the validation split."""

from distdiff.calibration.record import Calibration
from distdiff.evaluation.metrics import averages, point_terms, total
from distdiff.evaluation.scoring import MODEL, score_rows
from distdiff.forecasting.ensemble import Ensemble
from distdiff.forecasting.samplers import Predictor
from distdiff.training.calibrating import Forecasts, fit_intervals

_CRPS_SAMPLES = 20


def validate(ensemble: Ensemble, held_out: Forecasts) -> dict[str, float]:
    """MSE and MAE of the centre, and the calibrated CRPS if that is the objective."""
    config = held_out.dataset.config
    scores = averages(total(point_terms(held_out.combined(ensemble)[0], held_out.batch.target)))
    if config.training.objective != "crps":
        return scores
    predictor = Predictor(ensemble, Calibration(fit_intervals(ensemble, held_out)[0]), config)
    predictor = predictor.under(sampler="calibrated", samples=_CRPS_SAMPLES, mean="centre")
    sums = score_rows(predictor, {}, held_out.windows, held_out.rows, held_out.journal)[MODEL]
    return scores | {"crps": averages(sums)["crps"]}
