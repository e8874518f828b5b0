"""What distdiff must know of a method beside its mathematics: its sizes, run length and limits."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from distdiff.config import Config
from distdiff.config.schema import LONGEST_SEASON
from distdiff.settings import Settings

CONTEXT = 192  # the paper's
LEAST_CONTEXT, LONG_CONTEXT = 4, 1008  # the second is six weeks of hours
LEAST_EPOCH_STEPS, USUAL_PASSES = 100, 4
_LONGEST_PATCH, _MOST_EPOCHS = 48, 12


class Extent(NamedTuple):
    """What a recipe may know of the data when it chooses its sizes."""

    lengths: np.ndarray  # [series]
    training_lengths: np.ndarray  # [series]
    seasons: tuple[float, ...]


@dataclass(frozen=True)
class Recipe:
    """The recipe of any network that is trained from scratch. Built-in methods refine it."""

    config: Config
    covariates: int = 0
    """How many numbers per step the method's covariate encoder reads."""

    requires: ClassVar[Settings] = {}
    """Settings that the method works with only."""
    any_shape: ClassVar[bool] = False
    """Whether the same weights serve any context, horizon and series, as pretraining needs."""
    estimates_effects: ClassVar[bool] = False
    """Whether it estimates the effects of covariates from each context, with no training."""
    adapts_paths: ClassVar[bool] = False
    """Whether it estimates from each context how that series' leads depend on each other."""
    draws_globally: ClassVar[bool] = True
    """Whether training may use the process's random generator, as torch's dropout does."""
    skips_weights: ClassVar[bool] = True
    """Whether a step may leave a weight without a gradient, which DDP must then look for."""
    bears_tf32: ClassVar[bool] = True
    """Whether its float32 products may be rounded. Solving equations needs all their digits."""
    longest_season: ClassVar[int] = LONGEST_SEASON

    def sizes(self, extent: Extent) -> Settings:
        """What the user left to the data: a context that holds the longest season, if it fits."""
        data, longest_season = self.config.data, max(extent.seasons, default=0)
        room = (int(np.median(extent.training_lengths)) - data.horizon) // 2
        wanted = max(CONTEXT, _LONGEST_PATCH * math.ceil(longest_season / _LONGEST_PATCH))
        if wanted > min(room, data.longest_context, LONG_CONTEXT):
            wanted = min(CONTEXT, data.longest_context)
        return {"data.context": data.context or int(np.clip(room, LEAST_CONTEXT, wanted))}

    def context_within(self, longest: int) -> int:
        """The steps to gather before an origin, where no series is longer than `longest`."""
        return self.config.context

    def training_context(self, context: int) -> int:
        """How many of the steps that a forecast would have a training row needs."""
        return context

    def usual_length(self, one_pass: int, least: int, context: int) -> tuple[int, int]:
        """The steps of an epoch and the most epochs, given the steps of one pass over the rows."""
        steps = min(max(one_pass, least), self.config.training.longest_epoch or 2**62)
        epochs = math.ceil(USUAL_PASSES * one_pass / steps)
        return steps, min(max(epochs, USUAL_PASSES), _MOST_EPOCHS)

    def decays(self, name: str, weight: Tensor) -> bool:
        """Whether `training.weight_decay` applies to it."""
        return weight.ndim == 2 and name.endswith("weight")

    def floats_per_row(self, samples: int) -> int | None:
        """Give a call's working memory, if its sizes change too often to measure it each time."""
        return None

    @property
    def update_rate(self) -> float:
        """An update's peak learning rate, as a share of the fit's."""
        return 0.3

    @property
    def covariate_rate(self) -> float:
        """The learning rate of the covariates' weights, as a multiple of the others'."""
        return 1.0

    @property
    def covariate_width(self) -> int:
        """The size of the covariates' embedding, if the method reads one."""
        return 0

    @property
    def reach(self) -> int:
        """The longest horizon of one call."""
        return self.config.data.horizon

    @property
    def least_history(self) -> int:
        return max(2, self.config.context // 8)
