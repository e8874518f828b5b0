"""Keep only the covariates that help on the validation split."""

import torch
from torch import Tensor

from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.errors import listing, warn
from distdiff.forecasting.ensemble import Ensemble
from distdiff.methods.inference import Inference
from distdiff.runtime.journal import Journal

_COVARIATE_ROWS = 1024


def _moved(windows: Windows) -> Tensor:
    """Which of the covariates' numbers take more than one value in these windows."""
    seen = windows.gather(windows.evenly_spaced(_COVARIATE_ROWS)).history.covariates
    assert seen is not None
    return seen.nan_to_num(-torch.inf).amax((0, 1)) > seen.nan_to_num(torch.inf).amin((0, 1))


def warn_of_late_covariates(ensemble: Ensemble, dataset: Dataset) -> None:
    """The few steps of an update teach a network from scratch little of a new effect."""
    estimated = (network.method.recipe.estimates_effects for network in ensemble.networks)
    if not dataset.encoding.columns or any(estimated):
        return
    later = _moved(dataset.validation) | (len(dataset.test) > 0 and _moved(dataset.test))
    earlier, spans = _moved(dataset.train), dataset.encoding.spans()
    if names := [one.name for one, at in spans if later[at].any() and not earlier[at].any()]:
        warn(
            f"The covariates {listing(names)} only begin to change after the training split, so "
            "this network learns little of their effect. Fit from the prior, which estimates it "
            "from the latest history, or train on later rows with data.test_fraction=0."
        )


def drop_useless_covariates(inference: Inference, dataset: Dataset, journal: Journal) -> None:
    """Switch off, one by one, each covariate without which validation is no worse.

    One that never moved in training has not had its chance, and stays for the newer rows.
    """
    if (
        encoder := inference.method.covariates
    ) is None or inference.method.recipe.estimates_effects:
        return
    windows = dataset.validation
    moved = _moved(dataset.train)
    rows = journal.ranks.shard(windows.evenly_spaced(_COVARIATE_ROWS))
    batches = list(inference.chunks(windows, rows, inference.draws))

    def own_error() -> Tensor:
        total = torch.zeros((), dtype=torch.float64, device=windows.device)
        for batch in batches:
            total += (inference.marginals(batch).centre - batch.target).abs().nansum()
        return total

    def error() -> Tensor:
        return journal.ranks.sum(journal.ranks.all_or_none(own_error))

    least = float(journal.tensor("error", error))
    for _, span in windows.panel.encoding.spans():
        if not moved[span].any():
            continue
        encoder.active[span] = 0
        if (without := float(journal.tensor("error", error))) < least:
            least = without
        else:
            encoder.active[span] = 1
