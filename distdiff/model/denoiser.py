"""What every network offers to training and sampling."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from distdiff.config.schema import ModelConfig
from distdiff.data.batch import History
from distdiff.model.covariates import CovariateEncoder
from distdiff.model.layers import full_precision


class Condition(NamedTuple):
    """All that the network takes from a history, whatever the timestep and the sample."""

    tokens: Tensor  # [rows, tokens, width]
    embedding: Tensor | None  # [rows, width]
    location: Tensor  # [rows, horizon]
    scale: Tensor  # [rows, 1 or horizon]
    quantiles: Tensor | None = None  # [rows, horizon, levels], if the history alone gives them

    def normalise(self, future: Tensor) -> Tensor:
        """[rows, horizon] standardised -> the space in which diffusion runs."""
        return (future - self.location) / self.scale

    def restore(self, future: Tensor) -> Tensor:
        """[rows, samples, horizon] in that space -> standardised."""
        return torch.addcmul(self.location[:, None], future, self.scale[:, None])


class Denoiser(nn.Module):
    """Predicts the clean future from a history and a noisy future."""

    config: ModelConfig
    context: int
    horizon: int
    uncounted: tuple[str, ...] = ()
    """Optional parts that `cost_of` leaves out."""

    def __init__(self) -> None:
        super().__init__()
        self.covariates: CovariateEncoder | None = None

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    @property
    def reach(self) -> int:
        """The longest horizon of one call."""
        return self.horizon

    def condition(self, history: History) -> Condition:
        if self.covariates is None:
            return self.read(history, None)
        with full_precision(history.context):
            past, future, embedding = self.covariates(history)
        found = self.read(history._replace(context=history.context - past), embedding)
        if found.quantiles is None:
            return found._replace(location=found.location + future)
        quantiles = found.quantiles + future[..., None]
        return found._replace(location=found.location + future.detach(), quantiles=quantiles)

    def read(self, history: History, embedding: Tensor | None) -> Condition:
        """The condition of a history, with its covariates' [rows, width] embedding, if any."""
        raise NotImplementedError

    def forward(
        self, noisy: Tensor, t: Tensor, signal: Tensor, condition: Condition
    ) -> tuple[Tensor, Tensor]:
        """The clean estimate of [rows, samples, horizon], and the features behind it.

        `t` and `signal` (its √ᾱ) are [rows], or [1] for a step that all rows share.
        """
        raise NotImplementedError

    def offsets(self, features: Tensor) -> Tensor | None:
        """[rows, horizon, levels] quantiles less the first sample's estimate, if it has any."""
        return None

    def floats_per_row(self, samples: int) -> int:
        """The working memory of a call without gradients."""
        raise NotImplementedError
