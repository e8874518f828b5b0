"""A regression that keeps only the columns whose effect is clear, and seen more than once."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.forecast.effects.filters import TINY, mean

_MOST = 24  # columns that are fitted together
_EXPECTED = 0.3  # of the series' variance, what one column may explain before any evidence
_CLEAR, _ROUNDS = 4.0, 5  # an effect fades out below a squared t of this plus 2 log(columns)
_BLOCK, _AGREEING = 4, (2.0, 5.0)  # steps; trust begins and is whole where so many blocks agree
_OVERWHELMING = 30.0  # the squared t by which fewer blocks make up for one that is lacking
_OUTLYING = 2.0  # mean misses, beyond which a step's weight falls


def _solve(gram: Tensor, moments: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The effects' posterior means under these prior variances, and how far the data set each."""
    size = variances.sqrt()
    identity = torch.eye(gram.shape[-1], device=gram.device)
    inverse = torch.linalg.inv_ex(size[..., None] * gram * size[..., None, :] + identity)[0]
    effects = size * (inverse @ (size * moments)[..., None])[..., 0]
    return effects, 1 - inverse.diagonal(dim1=2, dim2=3)


def _trust(x: Tensor, weights: Tensor, effects: Tensor, misses: Tensor) -> Tensor:
    """Rate each effect from 0 to 1.

    An effect that rests on a few events may be their coincidence with others, unless each of them
    shows the same effect.
    """
    x, weights, misses = (  # [step of a block, rows, n, blocks]
        F.pad(one, (-x.shape[2] % _BLOCK, 0)).unflatten(2, (-1, _BLOCK)).movedim(3, 0).contiguous()
        for one in (x, weights, misses)
    )
    weighted = x * weights
    missed = weighted[0, :, None] * misses[0, :, :, None]
    for step in range(1, _BLOCK):
        missed.addcmul_(weighted[step, :, None], misses[step, :, :, None])
    scores = torch.addcmul(missed, weighted.mul_(x).sum(0)[:, None], effects[..., None])
    total = scores.sum(3).square()
    agreeing, clear = (total / (one.square().sum(3) + TINY**2) for one in (scores, missed))
    begins, whole = _AGREEING
    needed = (whole - begins) / (1 + clear / _OVERWHELMING)
    return ((agreeing - begins) / needed.clamp(min=0.3)).clamp(0, 1)


def _fit(x: Tensor, y: Tensor, weights: Tensor, clear: float) -> Tensor:
    energy = mean(y.square(), weights) + TINY

    def equations(weights: Tensor, misses: Tensor) -> tuple[Tensor, Tensor]:
        weighted, noise = x * weights, mean(misses.square(), weights) + 1e-3 * energy
        return (weighted @ x.mT)[:, None] / noise[..., None], y @ weighted.mT / noise

    variances = _EXPECTED * energy.expand(-1, -1, x.shape[1])
    misses = y - _solve(*equations(weights, y), variances)[0] @ x
    size = misses[:, :1].abs()
    weights = weights / (size / (_OUTLYING * mean(size, weights) + TINY)).clamp(min=1)
    # Misses that repeat the one before are fewer pieces of evidence than steps.
    alike = mean(misses[:, :1, 1:] * misses[:, :1, :-1], weights[..., 1:])
    alike = (alike / (mean(size.square(), weights) + TINY)).clamp(0, 0.95)
    gram, moments = equations(weights * (1 - alike) / (1 + alike), misses)
    for _ in range(_ROUNDS):
        effects, settled = _solve(gram, moments, variances)
        variances = effects.square() / (clear * settled.clamp(min=1e-3))
    # What has passed the test is shrunk less than the test shrinks it.
    variances = variances / (1 - settled).clamp(min=0.05)
    effects = _solve(gram, moments, variances)[0]
    trust = _trust(x, weights, effects, y - effects @ x)
    return _solve(gram, moments, variances * (trust > 0))[0] * trust


def sparse_fit(x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """[rows, targets, columns] effects, by automatic relevance determination (MacKay, 1994).

    Of many columns, only those that go best with the first target are fitted.
    """
    weights = weights * weights.sum(2, True) / (weights.square().sum(2, True) + TINY)
    clear = _CLEAR + 2 * math.log(max(x.shape[1], 4))
    if x.shape[1] <= _MOST:
        return _fit(x, y, weights, clear).nan_to_num(0, 0, 0)
    likeness = mean(x * y[:, :1], weights).square() / (mean(x.square(), weights) + TINY)
    best = likeness.topk(_MOST, 1).indices
    effects = _fit(x.gather(1, best.expand(-1, -1, x.shape[2])), y, weights, clear)
    every = y.new_zeros(*y.shape[:2], x.shape[1])
    return every.scatter(2, best.mT.expand_as(effects), effects.nan_to_num(0, 0, 0))
