"""The one interface of every network. A family overrides what it does in its own way."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from distdiff.config import Config
from distdiff.config.schema import LONGEST_SEASON
from distdiff.data.batch import Batch, History
from distdiff.diffusion.forward import Noising
from distdiff.diffusion.loss import denoising_loss
from distdiff.errors import DistdiffError
from distdiff.models.cost import cost_of
from distdiff.models.covariates import CovariateEncoder
from distdiff.models.layers import full_precision
from distdiff.models.quantiles import Marginals, normal_offsets, pinball_loss
from distdiff.models.revin import fill_forward, moments
from distdiff.settings import Settings

if TYPE_CHECKING:
    from distdiff.data.dataset import Dataset

CONTEXT = 192  # the paper's
LEAST_CONTEXT, LONG_CONTEXT = 4, 1008  # the second is six weeks of hours
LEAST_EPOCH_STEPS = 100
_LONGEST_PATCH = 48
_PASSES, _MOST_EPOCHS = 4, 12
_FLOPS_BESIDE_PRIOR = 3.3e9  # a row's cost times the steps, so that both networks take minutes
_REVIN_LIMIT = 30.0  # a jump after a flat context is hundreds of deviations


class Condition(NamedTuple):
    """All that the network takes from a history, whatever the timestep and the sample."""

    tokens: Tensor  # [rows, ...]
    embedding: Tensor | None  # [rows, width]
    location: Tensor  # [rows, horizon]
    scale: Tensor  # [rows, 1 or horizon]
    quantiles: Tensor | None = None  # [rows, horizon, levels], if the history alone gives them

    def normalise(self, future: Tensor) -> Tensor:
        """[rows, horizon] standardised -> the space in which diffusion runs, with gaps filled."""
        normalised = ((future - self.location) / self.scale).detach()
        return fill_forward(normalised).clamp(-_REVIN_LIMIT, _REVIN_LIMIT)

    def restore(self, future: Tensor) -> Tensor:
        """[rows, samples, horizon] in that space -> standardised."""
        return torch.addcmul(self.location[:, None], future, self.scale[:, None])


class Extent(NamedTuple):
    """What a family may know of the data when it chooses its sizes."""

    lengths: np.ndarray  # [series]
    training_lengths: np.ndarray  # [series]
    seasons: tuple[float, ...]


class Denoiser(nn.Module):
    """A network that predicts the clean future from a context and a noisy future.

    Subclass it, write `forward`, and `register` the class.
    """

    config: Config
    """Set when the network is built."""
    any_shape: ClassVar[bool] = False
    """Whether the same weights serve any context, horizon and series, as a prior's must."""
    draws_globally: ClassVar[bool] = True
    """Whether training may use the process's random generator, as torch's dropout does."""
    in_context: ClassVar[bool] = False
    """Whether it finds covariates' effects, own cycles and the paths' dependence in the context."""
    longest_season: ClassVar[int] = LONGEST_SEASON
    update_rate = 0.3
    """An update's peak learning rate, as a share of the fit's."""
    covariate_width = 0
    """Size of the covariates' embedding that `read` takes."""
    covariate_rate = 1.0
    """The learning rate of the covariates' weights, as a multiple of the others'."""

    def __init__(self) -> None:
        super().__init__()
        self.covariates: CovariateEncoder | None = None

    def forward(self, noisy: Tensor, t: Tensor, context: Tensor) -> Tensor:
        """The clean future, [rows, horizon].

        Args:
            noisy: [rows, horizon], the future with noise.
            t: [rows], the timestep of that noise, from 1 to `diffusion.steps`.
            context: [rows, context], the past, scaled to mean 0 and deviation 1, with gaps filled.
        """
        raise DistdiffError(f"{type(self).__name__} needs a method forward(noisy, t, context).")

    def read(self, history: History, embedding: Tensor | None) -> Condition:
        """The condition of a history, given its covariates' [rows, width] embedding, if any."""
        mean, scale = moments(history.context.detach())
        context = (fill_forward(history.context) - mean) / scale
        return Condition(context, None, mean.expand(-1, history.horizon), scale)

    def estimate(
        self, noisy: Tensor, t: Tensor, signal: Tensor, condition: Condition
    ) -> tuple[Tensor, Tensor | None]:
        """The clean estimate of [rows, samples, horizon], and any features that `offsets` needs.

        `t` and `signal` (its √ᾱ) are [rows], or [1] for a step that all rows share.
        """
        rows, samples, _ = noisy.shape
        if precondition := self.config.model.precondition:
            noisy = signal[:, None, None] * noisy  # E[y_0 | y_t] if y_0 were white noise
        t, context = (x.repeat_interleave(samples, 0) for x in (t.expand(rows), condition.tokens))
        estimate, wanted = self(noisy.flatten(0, 1), t, context), [rows * samples, noisy.shape[2]]
        found = list(estimate.shape) if isinstance(estimate, Tensor) else type(estimate).__name__
        if found != wanted:
            raise DistdiffError(
                f"{type(self).__name__}.forward returned {found}, but must return a tensor of the "
                f"shape of its noisy input, [rows, horizon] = {wanted}."
            )
        if self.training:  # DDP waits for a gradient of every weight, used or not
            estimate = estimate + 0 * sum(weight.sum() for weight in self.parameters())
        return estimate.reshape(noisy.shape).float() + precondition * noisy, None

    def offsets(self, features: Tensor | None) -> Tensor | None:
        """[rows, horizon, levels] quantiles less the first sample's estimate, if it has any."""
        return None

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

    def loss(self, batch: Batch, noising: Noising) -> tuple[Tensor, Tensor]:
        """Each row's denoising loss and quantile loss."""
        condition, training = self.condition(batch.history), self.config.training
        noisy = noising.apply(condition.normalise(batch.target))
        estimate, features = self.estimate(noisy[:, None], noising.t, noising.signal, condition)
        estimate = condition.restore(estimate)[:, 0]
        loss = denoising_loss(estimate, batch.target, training.fourier, training.lead_decay)
        if (offsets := self.offsets(features)) is None:
            return loss, torch.zeros_like(loss)
        # Quantiles are of the future given the context alone, so only pure noise may train them.
        pinball = pinball_loss(offsets, (batch.target - estimate.detach()) / condition.scale)
        return loss, pinball * condition.scale[:, 0] * noising.pure

    def marginals(
        self, history: History, noise: Tensor, t: Tensor, signal: Tensor, *, guard: bool
    ) -> Marginals:
        """The uncalibrated forecast, from [rows, draws, horizon] pure `noise` at step `t`.

        Between pure noise and t_δ the estimate barely moves, so one call gives the early-stopped
        mean without its sampling error.
        """
        condition = self.condition(history)
        estimate, features = self.estimate(noise, t, signal, condition)
        centre = condition.restore(estimate).mean(1)
        with full_precision(centre):
            offsets = self.offsets(features if features is None else features.float())
        offsets = normal_offsets(centre) if offsets is None else offsets
        return Marginals(centre, offsets * condition.scale[..., None])

    @classmethod
    def sizes(cls, config: Config, extent: Extent) -> Settings:
        """What the user left to the data: a context that holds the longest season, if it fits."""
        data, longest_season = config.data, max(extent.seasons, default=0)
        room = (int(np.median(extent.training_lengths)) - data.horizon) // 2
        wanted = max(CONTEXT, _LONGEST_PATCH * math.ceil(longest_season / _LONGEST_PATCH))
        if wanted > min(room, data.longest_context, LONG_CONTEXT):
            wanted = min(CONTEXT, data.longest_context)
        return {"data.context": data.context or int(np.clip(room, LEAST_CONTEXT, wanted))}

    @classmethod
    def context_within(cls, config: Config, longest: int) -> int:
        """The steps to gather before an origin, where no series is longer than `longest`."""
        return config.context

    def training_context(self, context: int) -> int:
        """How many of the steps that a forecast would have a training row needs."""
        return context

    def usual_length(self, one_pass: int, least: int, context: int) -> tuple[int, int]:
        """The steps of an epoch and the most epochs, given the steps of one pass over the rows."""
        steps = min(max(one_pass, least), self.config.training.longest_epoch or 2**62)
        epochs = min(max(math.ceil(_PASSES * one_pass / steps), _PASSES), _MOST_EPOCHS)
        if self.config.model.companion == "none":
            return steps, epochs
        most = max(int(_FLOPS_BESIDE_PRIOR / cost_of(self).of(1)), _PASSES * least)
        epochs = min(epochs, max(math.ceil(most / steps), _PASSES))
        return min(steps, most // epochs), epochs

    def initialise(self, dataset: Dataset) -> None:
        """Start any weights from the training split."""

    def decays(self, name: str, parameter: Tensor) -> bool:
        return parameter.ndim == 2 and name.endswith("weight")

    def floats_per_row(self, samples: int) -> int:
        """The working memory of a call without gradients."""
        return samples * cost_of(self).floats

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    @property
    def reach(self) -> int:
        """The longest horizon of one call."""
        return self.config.data.horizon

    @property
    def least_history(self) -> int:
        return max(2, self.config.context // 8)
