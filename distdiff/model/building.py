"""The network that a config describes."""

import threading

import torch

from distdiff.config import Config
from distdiff.model.covariates import CovariateEncoder
from distdiff.model.denoiser import Denoiser
from distdiff.model.patches import PatchDenoiser
from distdiff.model.prior import PriorDenoiser

_GLOBAL_GENERATOR = threading.Lock()  # torch's layers draw their first weights from it


def _cycles(config: Config, season: int) -> tuple[int, ...]:
    """The season, and the week above it if that is asked for and holds whole seasons."""
    week = max(config.data.seasons or (), default=0) if config.model.weekly else 0
    return (season, int(week)) if 1 < season < week and week % season == 0 else (season,)


def build_network(
    config: Config, series: int, season: int, covariates: tuple[int, int] = (0, 0)
) -> Denoiser:
    """A fresh network whose weights depend on the seed alone; global random state is untouched.

    `covariates` is how many numbers a step has that are known ahead, and how many that are not.
    """
    sizes = config.model, config.context, config.data.horizon
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.training.seed)
        prior = config.model.network == "prior"
        cycles = _cycles(config, season)
        network = PriorDenoiser(*sizes) if prior else PatchDenoiser(*sizes, series, cycles)
        if any(covariates):
            width = config.model.feedforward if prior else config.model.width
            network.covariates = CovariateEncoder(
                covariates, *sizes[1:], season, series, width, config.model.covariate_dropout
            )
        return network
