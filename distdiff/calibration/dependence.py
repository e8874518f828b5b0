"""How the normal scores of a forecast's leads and series depend on each other.

It is read from the errors of the horizons before the origin, which lie end to end. Within a series,
their spectrum is pooled with that of the network's own paths. With that dependence taken out, they
leave one surprise for each past step. A future's surprises are a random sum of the past ones at
every lag, with the same weights for all series. So the series keep their ties, at any lag, though
each is worked out by itself.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.networks.layers import sine_waves
from distdiff.networks.revin import fill_forward

NETWORK_PATHS = 64
_NETWORK_WEIGHT = 10.0  # its paths count as this many past horizons
_FEW_SURPRISES = 16  # with so many, half of a series' variance is shared with the others
_ROUNDS, _LEAST_VARIANCE = 6, 1e-7


class Law(NamedTuple):
    """Normal scores, as `mean + w @ shared + n @ private` for standard normal w and n.

    All rows have the same w, and each has its own n.
    """

    mean: Tensor  # [rows, horizon]
    shared: Tensor  # [rows, lags, horizon]
    private: Tensor  # [rows, horizon, horizon]

    @property
    def deviation(self) -> Tensor:
        return (self.shared.square().sum(1) + self.private.square().sum(1)).sqrt()

    def draw(self, shared: Tensor, private: Tensor) -> Tensor:
        """[rows, samples, horizon], from [samples, lags] and [rows, samples, horizon] noise."""
        return self.mean[:, None] + shared @ self.shared + private @ self.private


def rank_scores(paths: Tensor, draws: Tensor) -> Tensor:
    """Normal scores of the ranks of [rows, samples, horizon]; `draws` place each in its slot."""
    ranks = paths.argsort(dim=1).argsort(dim=1)
    return torch.special.ndtri(((ranks + draws) / paths.shape[1]).clamp(1e-6, 1 - 1e-6))


def _root_of_correlation(examples: Tensor) -> Tensor:
    """[rows, horizon, horizon] Cholesky factor, for [rows, examples, horizon] scores.

    They are taken for errors with a spectrum, each over the deviation that it has at its lead. The
    spectrum and the deviations are estimated from each other in turn.
    """
    basis = sine_waves(examples.shape[2], examples.device).double()
    deviation = torch.ones_like(examples[:, :1])
    for _ in range(_ROUNDS):
        spectrum = ((examples * deviation) @ basis).square().sum(1, keepdim=True)
        spectrum = F.normalize(spectrum, 1, 2, 1e-30) + _LEAST_VARIANCE / len(basis)
        deviation = (spectrum @ basis.square().T).sqrt()
    root = basis * spectrum.sqrt() / deviation.mT
    return torch.linalg.cholesky(root @ root.mT)


def _standardised(values: Tensor, dims: int | tuple[int, int]) -> Tensor:
    centred = values - values.nanmean(dims, keepdim=True)
    return centred / centred.square().nanmean(dims, keepdim=True).sqrt().clamp(min=1e-9)


def law_of(errors: Tensor, paths: Tensor, *, joint: bool = True) -> Law:
    """From the [rows, origins, horizon] scores of the horizons before the origin, the earliest
    first and NaN where unknown, and the network's own [rows, samples, horizon] paths."""
    horizon, known = errors.shape[2], ~errors.isnan()
    errors = fill_forward(_standardised(errors.double(), (1, 2)).flatten(0, 1)).view(known.shape)
    paths = _standardised(paths.double(), 1) * (_NETWORK_WEIGHT / paths.shape[1]) ** 0.5
    weights = known.double().mean(2, keepdim=True).sqrt()
    root = _root_of_correlation(torch.cat([errors * weights, paths], 1))

    surprises = torch.linalg.solve_triangular(root, errors.mT, upper=False).mT * known
    count = known.sum((1, 2))[:, None] * joint
    private = 1 / (1 + (count / _FEW_SURPRISES) ** 2)
    surprises = F.normalize(surprises.flatten(1), dim=1) * (1 - private).sqrt()
    lagged = F.pad(surprises.float(), (horizon - 1, horizon - 1)).unfold(1, horizon, 1)
    # By chance the surprises are not quite white, which would undo the pooling.
    same = torch.eye(horizon, device=errors.device)
    private = private + (surprises == 0).all(1, keepdim=True) + 1e-4
    found = torch.linalg.cholesky((lagged.mT @ lagged).double() + private[..., None] * same)
    colour = torch.linalg.solve_triangular(found.mT, root.mT, upper=True)
    mean = lagged.new_zeros(len(errors), horizon)
    return Law(mean, lagged @ colour.float(), (private[..., None].sqrt() * colour).float())
