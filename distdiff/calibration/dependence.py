"""Dependence across the horizon: the ranks of diffusion paths, adjusted on validation data.

Paths are compared with outcomes by their *coherence*, the variance of the horizon's mean normal
score. It is 1/horizon for white noise and 1 for leads that move as one.
"""

import torch
from torch import Tensor

RANKED_PATHS = 32  # fewer paths than this give ranks that say little


def rank_scores(paths: Tensor, draws: Tensor | float = 0.5) -> Tensor:
    """Normal scores of the ranks of [rows, samples, horizon]; `draws` place each in its slot."""
    ranks = paths.argsort(dim=1).argsort(dim=1)
    return torch.special.ndtri(((ranks + draws) / paths.shape[1]).clamp(1e-6, 1 - 1e-6))


def coherence(scores: Tensor) -> float:
    return float(scores.nanmean(-1).square().nanmean() / scores.square().nanmean())


def fit_noise_share(of_paths: float, of_outcomes: float, horizon: int) -> float:
    """The share of white (if negative) or common (if positive) noise that closes the gap.

    It solves (1 - share) · of_paths + share · limit = of_outcomes, where the noise's own coherence,
    the limit, is 1 if common and 1 / horizon if white.
    """
    limit = 1.0 if of_outcomes > of_paths else 1 / horizon
    if not abs(limit - of_paths) > 1e-6:  # one lead, or nothing observed
        return 0.0
    share = min((of_outcomes - of_paths) / (limit - of_paths), 1.0)
    return (share if of_outcomes > of_paths else -share) if share > 0 else 0.0


def with_noise(scores: Tensor, noise: Tensor, noise_share: float) -> Tensor:
    """√(1 - |share|) · scores + √|share| · noise, for [rows, samples, horizon] of both."""
    added = noise[..., :1] if noise_share > 0 else noise
    return (1 - abs(noise_share)) ** 0.5 * scores + abs(noise_share) ** 0.5 * added
