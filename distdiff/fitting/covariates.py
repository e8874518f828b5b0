"""Keep only the covariates that help on the validation split."""

import torch
from torch import Tensor

from distdiff.data.dataset import Dataset
from distdiff.methods.inference import Inference
from distdiff.runtime.journal import Journal

_COVARIATE_ROWS = 1024


def drop_useless_covariates(inference: Inference, dataset: Dataset, journal: Journal) -> None:
    """Switch off, one by one, each covariate without which validation is no worse.

    One that never moved in training has not had its chance, and stays for the newer rows.
    """
    if (
        encoder := inference.method.covariates
    ) is None or inference.method.recipe.estimates_effects:
        return
    windows = dataset.validation
    seen = dataset.train.gather(dataset.train.evenly_spaced(_COVARIATE_ROWS)).history.covariates
    assert seen is not None
    moved = seen.nan_to_num(-torch.inf).amax((0, 1)) > seen.nan_to_num(torch.inf).amin((0, 1))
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
