"""Each epoch's scores on the validation split."""

import torch
from torch import Tensor

from distdiff.calibration.fitting import fit_marginals
from distdiff.data.dataset import Dataset
from distdiff.diffusion.sampling import Sampling
from distdiff.evaluation.metrics import POINT_SCORES, averages, point_terms, total
from distdiff.evaluation.scoring import MODEL, score_sums
from distdiff.forecasting.samplers import Predictor
from distdiff.runtime.ranks import Ranks

_CRPS_SAMPLES = 20


def validate(sampling: Sampling, dataset: Dataset, rows: Tensor, ranks: Ranks) -> dict[str, float]:
    """MSE and MAE of the one-call forecast, and the calibrated CRPS if it is the objective."""
    windows, mine = dataset.validation, ranks.shard(rows)
    sums = torch.zeros(1 + len(POINT_SCORES), dtype=torch.float64, device=ranks.device)
    for batch in sampling.chunks(windows, mine, sampling.centre_draws):
        sums += total(point_terms(sampling.one_call(batch, quantiles=False)[0], batch.target))
    scores = averages(ranks.sum(sums))
    if dataset.config.training.objective == "crps":
        calibration, _ = fit_marginals(sampling, dataset, rows, ranks)
        predictor = Predictor(sampling, sampling.schedule.start, calibration)
        update = {"sampler": "calibrated", "samples": _CRPS_SAMPLES}
        settings = dataset.config.evaluation.model_copy(update=update)
        sums = score_sums(predictor, {}, windows, mine, settings)[MODEL]
        scores["crps"] = averages(ranks.sum(sums))["crps"]
    return scores
