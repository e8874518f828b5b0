"""Validation forecasts with errors that a test chooses."""

from types import SimpleNamespace

import numpy as np
import torch

from distdiff.config import Config
from distdiff.data.batch import Batch, History
from distdiff.model.ensemble import Ensemble
from distdiff.model.member import Member
from distdiff.networks.quantiles import Marginals, normal_offsets


def made_up_validation(errors, evidence=0):
    """A network for each of the [networks, periods, series, horizon] errors, and their forecasts.

    The first network brings that evidence. The training split is like the validation split.
    """
    count, periods, series, horizon = errors.shape
    errors = torch.as_tensor(errors, dtype=torch.float32).flatten(1, 2)
    rows = torch.arange(periods * series)
    networks = [Member(None, None, 0, 1, {}, evidence * (number == 0)) for number in range(count)]
    made = {
        network: Marginals(error, normal_offsets(error))
        for network, error in zip(networks, errors, strict=True)
    }
    context = torch.randn(len(rows), 8, generator=torch.Generator().manual_seed(0))
    held_out = SimpleNamespace(
        batch=Batch(History.of(context, horizon), 0 * errors[0], rows, rows % series, rows),
        elapsed=horizon * (rows // series),
        windows=SimpleNamespace(windows=horizon * periods, context=8),
        dataset=SimpleNamespace(
            config=Config(),
            validation_spans=np.full(series, periods),
            borders=np.full((series, 3), horizon * periods),
        ),
        made=made,
        of=made.__getitem__,
    )
    held_out.of_training = held_out
    return [Ensemble((network,)) for network in networks], held_out
