"""Dependence between series: a few common factors behind their normal scores.

score = √(1 - |λ|²) · own + λ · factors, where λ holds the series' loadings. Each factor is a
Gaussian path, correlated across leads as the scores are, and drawn from the origin's time alone.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.data.batch import UNSEEN, History
from distdiff.runtime.keyed import derive, normal

_MOST_FACTORS = 8


@dataclass(frozen=True)
class Factors:
    loadings: Tensor
    """[1 + series, factors], by identity. An unseen series has none."""
    leads: Tensor
    """[horizon, horizon] Cholesky factor of the correlation between leads."""

    @classmethod
    def fit(cls, scores: Tensor, outcomes: float) -> Self | None:
        """From [windows, series, horizon] scores, NaN where unknown, or None if they show nothing.

        The windows hold this many `outcomes` that do not overlap.
        """
        count, horizon = scores.shape[1:]
        scores = scores.nan_to_num().double()
        by_lead = F.normalize(scores.flatten(0, 1), dim=0)
        correlation = 0.999 * by_lead.T @ by_lead
        correlation.diagonal().fill_(1)
        by_series = F.normalize(scores.transpose(0, 1).flatten(1), dim=1)
        directions, sizes, _ = torch.linalg.svd(by_series, full_matrices=False)
        strengths = sizes.square()

        # Independent series reach (1 + √(series / observations))² by chance (Marchenko and Pastur).
        observations = max(outcomes, 1) * horizon**2 / float(correlation.square().sum())
        if count < 2 or strengths[0] < (1 + math.sqrt(count / observations)) ** 2:
            return None
        kept = min(
            _MOST_FACTORS,
            count - 1,
            max(1, len(strengths) // 2 if count > len(strengths) else count),
        )
        rest = strengths[kept:].sum() / (count - kept)
        loadings = directions[:, :kept] * (strengths[:kept] - rest).clamp(min=0).sqrt()
        return cls(
            F.pad(loadings, (0, 0, 1, 0)).float(), torch.linalg.cholesky(correlation).float()
        )

    def joined(self, own: Tensor, history: History, seed: int) -> Tensor:
        """From [rows, samples, horizon] scores that are independent between rows."""
        samples, horizon = own.shape[1:]
        known = history.identity.where(history.identity < len(self.loadings), UNSEEN)
        loadings, leads = self.loadings.to(own.device)[known], self.leads.to(own.device)
        origins, origin = history.clock.unique(return_inverse=True)
        white = normal(origins, derive(seed, "factors"), samples, loadings.shape[1], horizon)
        paths = white.clone()
        reach = min(horizon, len(leads))
        paths[..., :reach] = white[..., :reach] @ leads[:reach, :reach].T
        # Past the fitted horizon, each lead follows the one before as the last two do.
        link = leads[-1] @ leads[max(len(leads) - 2, 0)] * (len(leads) > 1)
        for lead in range(reach, horizon):
            paths[..., lead] = link * paths[..., lead - 1] + (1 - link**2).sqrt() * white[..., lead]
        common = sum(
            loadings[:, k, None, None] * paths[origin, :, k] for k in range(loadings.shape[1])
        )
        return (1 - loadings.square().sum(1)).clamp(min=0).sqrt()[:, None, None] * own + common
