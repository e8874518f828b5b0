"""Keep only the covariates that help on the validation split."""

import torch
from torch import Tensor

from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.errors import listing, warn
from distdiff.evaluation.validation import point_scores
from distdiff.model.ensemble import Ensemble
from distdiff.model.member import Member
from distdiff.model.model import Model
from distdiff.runtime.ranks import Ranks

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


def drop_useless_covariates(network: Member, dataset: Dataset, ranks: Ranks) -> None:
    """Switch off, one by one, each covariate without which validation is no worse.

    One that never moved in training has not had its chance, and stays for the newer rows.
    """
    encoder, windows = network.method.covariates, dataset.validation
    if encoder is None or network.method.recipe.estimates_effects:
        return
    model = Model(dataset.config, Ensemble((network,)))
    rows = windows.evenly_spaced(_COVARIATE_ROWS)
    least, moved = point_scores(model, windows, rows, ranks)["mae"], _moved(dataset.train)
    for span in (span for _, span in dataset.encoding.spans() if moved[span].any()):
        encoder.active[span] = 0
        without = point_scores(model, windows, rows, ranks)["mae"]
        encoder.active[span], least = float(without >= least), min(without, least)
