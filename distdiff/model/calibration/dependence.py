"""How the normal scores of a forecast's leads and series depend on each other.

It is read from the errors of the horizons before the origin, which lie end to end. Within a series,
their spectrum is pooled with that of the network's own paths. With that dependence taken out, they
leave one surprise for each past step. A future's surprises are a random sum of the past ones at
every lag, with the same weights for all series. So the series keep their ties, at any lag, though
each is worked out by itself.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.networks.constants import constant
from distdiff.networks.layers import sine_frequencies, sine_waves
from distdiff.networks.revin import fill_forward

NETWORK_PATHS = 64
_NETWORK_WEIGHT = 3.0  # its paths count as this many past horizons
_FEW_SURPRISES = 16  # with so many, half of a series' variance is shared with the others
_MEMORIES, _POWERS = (0.0, 0.5, 0.75, 0.87, 0.94, 0.98), (0.5, 0.7, 1.0)
_BANDWIDTH, _CLEAR = 0.8, 2.0  # in the logarithm of the frequency, and in standard errors
_LEAST_VARIANCE = 1e-7


@dataclass
class GaussianCopula:
    """Normal scores, as `mean + w @ shared + n @ private` for standard normal w and n.

    All rows have the same w, and each has its own n.
    """

    mean: Tensor  # [rows, horizon]
    shared: Tensor  # [rows, lags, horizon]
    private: Tensor  # [rows, horizon, horizon]

    @property
    def lags(self) -> int:
        return self.shared.shape[1]

    @property
    def deviation(self) -> Tensor:
        return (self.shared.square().sum(1) + self.private.square().sum(1)).sqrt()

    def draw(self, shared: Tensor, private: Tensor) -> Tensor:
        """[rows, samples, horizon], from [samples, lags] and [rows, samples, horizon] noise."""
        return self.mean[:, None] + shared @ self.shared + private @ self.private


class _FactoredCopula(GaussianCopula):
    """A law that draws from its factors. Only a scenario needs its matrices, which cost far more.

    A draw is a random sum of the past surprises plus noise of its own. That is made white by the
    Cholesky factor of its covariance, and then given the correlation of the leads by `root`.
    """

    def __init__(self, surprises: Tensor, own_variance: Tensor, root: Tensor) -> None:
        self.horizon, self.root = root.shape[1], root
        self.surprises, self.own = surprises, own_variance.sqrt()[..., None]
        self.mean = root.new_zeros(root.shape[:2], dtype=torch.float32)
        self.size = 64 * math.ceil(self.lags / 64)  # of the transforms, so that nothing wraps round
        self.spectrum = torch.fft.rfft(surprises, self.size)
        by_lag = torch.fft.irfft(self.spectrum.abs().square(), self.size)[:, : self.horizon]
        by_lag = by_lag + F.pad(own_variance, (0, self.horizon - 1))
        self.found = torch.linalg.cholesky(_toeplitz(by_lag))

    @property
    def lags(self) -> int:
        return self.surprises.shape[1] + self.horizon - 1

    def _coloured(self, sums: Tensor) -> Tensor:
        white = torch.linalg.solve_triangular(self.found.mT, sums.double(), upper=True, left=False)
        return (white @ self.root.mT).float()

    @cached_property
    def _colour(self) -> Tensor:
        return torch.linalg.solve_triangular(self.found.mT, self.root.mT, upper=True)

    @cached_property
    def shared(self) -> Tensor:  # type: ignore[override]
        padded = F.pad(self.surprises.float(), (self.horizon - 1, self.horizon - 1))
        return padded.unfold(1, self.horizon, 1) @ self._colour.float()

    @cached_property
    def private(self) -> Tensor:  # type: ignore[override]
        return (self.own * self._colour).float()

    def draw(self, shared: Tensor, private: Tensor) -> Tensor:
        weights = torch.fft.rfft(shared.flip(1), self.size)
        sums = torch.fft.irfft(self.spectrum[:, None].to(weights.dtype) * weights, self.size)
        first = self.surprises.shape[1] - 1
        return self._coloured(sums[..., first : first + self.horizon] + self.own * private)


def _toeplitz(by_lag: Tensor) -> Tensor:
    """[rows, n, n] symmetric matrices whose value depends on the distance from the diagonal."""
    both_ways = torch.cat([by_lag[:, 1:].flip(1), by_lag], 1)
    return both_ways.unfold(1, by_lag.shape[1], 1).flip(1)


def rank_scores(paths: Tensor, draws: Tensor) -> Tensor:
    """Normal scores of the ranks of [rows, samples, horizon]; `draws` place each in its slot."""
    ranks = paths.argsort(dim=1).argsort(dim=1)
    return torch.special.ndtri(((ranks + draws) / paths.shape[1]).clamp(1e-6, 1 - 1e-6))


def _growths(horizon: int, device: torch.device) -> Tensor:
    """[kinds, horizon] how an error's deviation may grow: as an autoregression's, or faster."""
    leads = torch.arange(1, horizon + 1, device=device, dtype=torch.float64)
    levelling = (leads.new_tensor(_MEMORIES)[:, None] ** (2 * leads - 2)).cumsum(1).sqrt()
    return torch.cat([levelling, leads ** leads.new_tensor(_POWERS)[:, None]])


@constant
def _smoother(waves: int, device: torch.device) -> Tensor:
    """[waves, waves] weights of local linear regression on the logarithm of the frequency."""
    places = (sine_frequencies(waves, device).double() / 2).sin().log()
    apart = places - places[:, None]
    near = (-((apart / _BANDWIDTH) ** 2) / 2).exp()
    first, second = ((near * apart**power).sum(1, keepdim=True) for power in (1, 2))
    weights = near * (second - first * apart + 1e-12)
    return (weights / weights.sum(1, keepdim=True)).T


def _smoothed(spectrum: Tensor, count: Tensor) -> Tensor:
    """A [rows, waves] spectrum from [rows, 1] examples, without what chance has added to it.

    It is fitted by local power laws, and keeps the peaks that stand clear of those.
    """
    smooth = spectrum.log() @ _smoother(spectrum.shape[1], spectrum.device)
    rest = spectrum.log() - smooth
    kept = (1 - _CLEAR**2 * 2 / count / rest.square()).clamp(min=0)
    return (smooth + kept * rest).exp()


@constant
def _cosines(horizon: int, device: torch.device) -> Tensor:
    """[waves, 2 horizon + 1] cosines of the frequencies of `sine_waves`, from the lag 0 on."""
    lags = torch.arange(2 * horizon + 1, device=device, dtype=torch.float64)
    return (math.pi * (lags[:horizon, None] + 0.5) / (horizon + 0.5) * lags).cos()


def _root_of_correlation(examples: Tensor, count: Tensor) -> Tensor:
    """[rows, horizon, horizon] Cholesky factor, for [rows, examples, horizon] scores.

    They are taken for errors with a spectrum, each over the deviation that it has at its lead. Of
    the ways in which that may grow, each row takes the likeliest.
    """
    horizon, device = examples.shape[2], examples.device
    basis, growths = sine_waves(horizon, device), _growths(horizon, device)
    waves = ((examples.float() * one) @ basis for one in growths.float())
    spectra = torch.stack([one.square().sum(1) for one in waves]).double()
    spectra = spectra + _LEAST_VARIANCE * spectra.mean(2, keepdim=True) + 1e-30
    best = (spectra.log().sum(2) - 2 * growths.log().sum(1, keepdim=True)).argmin(0)
    spectrum = _smoothed(spectra[best, torch.arange(len(best), device=device)], count)
    # sin a sin b = (cos(a - b) - cos(a + b)) / 2, so the covariance of two leads is one function of
    # their difference less the same function of their sum.
    by_lag = spectrum @ _cosines(horizon, device)
    covariance = _toeplitz(by_lag[:, :horizon]).sub_(by_lag[:, 2:].unfold(1, horizon, 1))
    deviations = covariance.diagonal(dim1=1, dim2=2).sqrt()
    return torch.linalg.cholesky(covariance).div_(deviations[..., None])


def _standardised(values: Tensor, dims: int | tuple[int, int]) -> Tensor:
    centred = values - values.nanmean(dims, keepdim=True)
    return centred / centred.square().nanmean(dims, keepdim=True).sqrt().clamp(min=1e-9)


def fit_copula(errors: Tensor, paths: Tensor) -> GaussianCopula:
    """Fit a copula to the [rows, origins, horizon] scores of the horizons before the origin, the
    earliest first and NaN where unknown, and the network's own [rows, samples, horizon] paths."""
    known = ~errors.isnan()
    errors = fill_forward(_standardised(errors.double(), (1, 2)).flatten(0, 1)).view(known.shape)
    shares, each = known.double().mean(2, keepdim=True), _NETWORK_WEIGHT / paths.shape[1]
    pooled = torch.cat([errors * shares.sqrt(), _standardised(paths.double(), 1) * each**0.5], 1)
    count = (shares.sum(1) + _NETWORK_WEIGHT) ** 2 / (shares.sum(1) + _NETWORK_WEIGHT * each)
    root = _root_of_correlation(pooled, count)

    surprises = torch.linalg.solve_triangular(root, errors.mT, upper=False).mT * known
    steps = known.sum((1, 2))[:, None]
    private = 1 / (1 + (steps / _FEW_SURPRISES) ** 2)
    surprises = F.normalize(surprises.flatten(1), dim=1) * (1 - private).sqrt()
    # By chance the surprises are not quite white, which would undo the pooling.
    return _FactoredCopula(surprises, private + (surprises == 0).all(1, keepdim=True) + 1e-4, root)
