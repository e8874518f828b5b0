"""Each epoch's scores on the validation split."""

from functools import partial

import torch
from torch import Tensor

from distdiff.calibration.fitting import Forecasts, fit_centre, fit_marginals
from distdiff.calibration.simple import LinearMap
from distdiff.data.dataset import Dataset
from distdiff.diffusion.sampling import Sampling
from distdiff.evaluation.metrics import POINT_SCORES, averages, point_terms, total
from distdiff.evaluation.scoring import MODEL, score_sums
from distdiff.forecasting.samplers import Predictor
from distdiff.runtime.ranks import Ranks

_CRPS_SAMPLES = 20


def _crps(sampling: Sampling, dataset: Dataset, rows: Tensor, ranks: Ranks) -> dict[str, float]:
    """Of the calibrated forecast, and only if it is the objective."""
    if dataset.config.training.objective != "crps":
        return {}
    calibration, _ = fit_marginals(sampling, dataset, rows, ranks)
    predictor = Predictor(sampling, sampling.schedule.start, calibration)
    update = {"sampler": "calibrated", "samples": _CRPS_SAMPLES}
    settings = dataset.config.evaluation.model_copy(update=update)
    sums = score_sums(predictor, {}, dataset.validation, ranks.shard(rows), settings)[MODEL]
    return {"crps": averages(ranks.sum(sums))["crps"]}


def validate(sampling: Sampling, dataset: Dataset, rows: Tensor, ranks: Ranks) -> dict[str, float]:
    """MSE and MAE of the network's own one-call forecast, and CRPS if it is the objective."""
    sums = torch.zeros(1 + len(POINT_SCORES), dtype=torch.float64, device=ranks.device)
    for batch in sampling.chunks(dataset.validation, ranks.shard(rows), sampling.centre_draws):
        sums += total(point_terms(sampling.one_call(batch, quantiles=False)[0], batch.target))
    return averages(ranks.sum(sums)) | _crps(sampling, dataset, rows, ranks)


def validate_delivered(
    sampling: Sampling, dataset: Dataset, rows: Tensor, linear: LinearMap | None, ranks: Ranks
) -> float:
    """The objective of the forecast that a user would get: mixed, shrunk and calibrated."""
    if scores := _crps(sampling, dataset, rows, ranks):
        return scores["crps"]
    held_out = Forecasts.of(sampling, dataset.validation, rows, ranks)
    seen = partial(Forecasts.of_training, sampling, dataset, rows, ranks)
    centre = fit_centre(held_out, seen, dataset, linear)(held_out.context, held_out.centre)
    return averages(total(point_terms(centre, held_out.target)))[dataset.config.training.objective]
