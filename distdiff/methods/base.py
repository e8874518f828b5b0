"""The one interface of every forecasting method."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from distdiff.config import Config
from distdiff.data.batch import Batch, History
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.losses import row_losses
from distdiff.diffusion.processes import Process
from distdiff.diffusion.samplers import Level
from distdiff.errors import DistdiffError
from distdiff.methods.recipe import Recipe
from distdiff.networks.covariates import CovariateEncoder
from distdiff.networks.quantiles import MEDIAN, Marginals, normal_offsets, pinball_loss
from distdiff.networks.revin import fill_forward, moments
from distdiff.runtime.hardware import full_precision
from distdiff.runtime.keyed import normal

if TYPE_CHECKING:
    from distdiff.data.dataset import Dataset

DENOISING, QUANTILES = "denoising", "quantiles"  # the names of the usual losses
_CLEAN_LIMIT = 30.0  # a jump after a flat context is hundreds of deviations


class Stage(NamedTuple):
    """A part of training, with its own optimiser, learning-rate schedule and best epoch."""

    name: str
    """What logs call it."""
    trains: tuple[str, ...] | None = None
    """The attributes whose weights it trains, or all. Others are frozen, in evaluation mode."""
    share: float = 1.0
    """Its share of the run's steps, relative to those of the other stages."""
    denoises: bool = True
    """If false, it trains and validates the condition's `location` as a point forecast."""


class Draw(NamedTuple):
    """A training step's random numbers, which are the same on any number of ranks."""

    level: Level[Tensor]
    """Each row's timestep, by the Bernoulli rule. The rows of a whole window share theirs."""
    noise: Tensor
    """[rows, 1, horizon] standard normal."""
    pure: Tensor  # [rows] whether the timestep leaves no signal
    keys: Tensor  # [rows or whole windows] of further draws

    def normal(self, *shape: int, number: int = 0) -> Tensor:
        """[rows, *shape] further standard normal values, independent for each `number`."""
        rows = len(self.noise) // len(self.keys)
        return normal(self.keys, (1 + number) << 56, rows, *shape).flatten(0, 1)


def clean_future(target: Tensor, condition: Condition) -> Tensor:
    """[rows, 1, horizon] y_0: the target in the space of the diffusion, with gaps filled."""
    normalised = ((target - condition.location) / condition.scale).detach()
    return fill_forward(normalised).clamp(-_CLEAN_LIMIT, _CLEAN_LIMIT)[:, None]


class Method(nn.Module):
    """A forecaster with its own conditioner, losses and stages of training.

    Subclass it, write `denoise`, override what else differs, and `register` the class.
    """

    stages: tuple[Stage, ...] = (Stage("diffusion"),)
    """They are trained in this order, and the last must denoise. `__init__` may set them too."""
    mixes_series: ClassVar[bool] = False
    """If true, rows come as whole windows, each with all series in the order of training."""
    process_type: ClassVar[type[Process] | None] = None
    """A process that only this method can use. It takes the place of `diffusion.process=vp`."""
    recipe_type: ClassVar[type[Recipe]] = Recipe

    config: Config
    """The run's settings, as in `config.data.horizon`. It is set after `__init__`."""
    process: Process
    """The one that `diffusion.process` names, or its own. It is set after `__init__`."""
    covariates: CovariateEncoder | None
    stage: Stage  # the one that training has reached
    rows_per_window: int
    """The number of series if it mixes them, and else 1."""

    def condition(self, history: History) -> Condition:
        """All that depends on the history alone, computed once for all samples and timesteps.

        By default it is RevIN: the context's mean and deviation, with the normalised context as
        the features.
        """
        mean, scale = moments(history.context.detach())
        return Condition(mean, scale, (fill_forward(history.context) - mean) / scale)

    def denoise(self, noisy: Tensor, level: Level[Tensor], condition: Condition) -> Any:
        """What `diffusion.prediction` names, for the [rows, samples, horizon] state `noisy`."""
        raise DistdiffError(f"{type(self).__name__} needs denoise(noisy, level, condition).")

    def losses(
        self, batch: Batch, condition: Condition, draw: Draw, stage: Stage
    ) -> dict[str, Tensor]:
        """Losses by name, each [rows] or one number. Their sum is minimised, and each is logged.

        By default it is `training.loss` of the prediction, or of the location in a stage that does
        not denoise, and the pinball loss of the condition's quantiles if it has any.
        """
        if stage.denoises:
            clean = clean_future(batch.target, condition)
            noisy = self.process.noise(clean, draw.noise, draw.level, condition)
            output = self.denoise(noisy, draw.level, condition)
            losses = {DENOISING: denoising_loss(self, output, clean, batch, condition, draw)}
        else:
            point = condition.location.expand_as(batch.target)
            losses = {stage.name: row_losses(point, batch.target, self.config.training)}
        if condition.quantiles is not None:
            losses[QUANTILES] = pinball_loss(condition.quantiles, batch.target)
        return losses

    def conditioned(self, history: History) -> Condition:
        """The condition, with the covariates' effects taken off the context and added again."""
        if self.covariates is None:
            return self.condition(history)
        with full_precision(history.context):
            past, future, embedding = self.covariates(history)
        found = self.condition(
            history._replace(context=history.context - past, embedding=embedding)
        )
        if found.quantiles is None:
            return found._replace(location=found.location + future)
        quantiles = found.quantiles + future[..., None]
        return found._replace(location=found.location + future.detach(), quantiles=quantiles)

    def marginals(self, condition: Condition, noise: Tensor, level: Level[Tensor]) -> Marginals:
        """The forecast from one call, given [rows, draws, horizon] pure `noise` at that level.

        Between pure noise and t_δ the estimate barely moves, so one call gives the early-stopped
        mean without its sampling error.
        """
        if (quantiles := condition.quantiles) is not None:
            return Marginals(quantiles[..., MEDIAN], quantiles - quantiles[..., MEDIAN, None])
        noisy = self.process.start(noise, level, condition)
        output = self.denoise(noisy, level, condition)
        centre = condition.restore(self.process.estimate(noisy, output, level, condition)).mean(1)
        return normal_around(centre, condition)

    def has_quantile_head(self) -> bool | None:
        """Tell whether its conditions hold quantiles. With None, distdiff looks at one."""
        return None

    def start_from_data(self, dataset: Dataset) -> None:
        """Initialise any weights from the training split."""

    @property
    def recipe(self) -> Recipe:
        return self.recipe_type(self.config, len(self.covariates.active) if self.covariates else 0)

    @property
    def device(self) -> torch.device:
        return self.process.alpha.device


def normal_around(centre: Tensor, condition: Condition) -> Marginals:
    """The quantiles of a normal distribution that has the condition's scale."""
    return Marginals(centre, normal_offsets(centre) * condition.scale[..., None])


def denoising_loss(
    method: Method, output: Tensor, clean: Tensor, batch: Batch, condition: Condition, draw: Draw
) -> Tensor:
    """[rows] `training.loss` of an output. A clean one is scored in the data's standard units."""
    wanted = method.process.target(clean, draw.noise, draw.level, condition)
    if wanted is clean:
        output, wanted = condition.restore(output.float()), batch.target
    else:
        wanted = wanted[:, 0].masked_fill(batch.target.isnan(), torch.nan)
    return row_losses(output[:, 0], wanted, method.config.training)
