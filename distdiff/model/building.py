"""The network that a config describes."""

import torch

from distdiff.config import Config
from distdiff.model.denoiser import Denoiser
from distdiff.model.patches import PatchDenoiser


def build_network(config: Config, series: int, season: int) -> Denoiser:
    """A fresh network whose weights depend on the seed alone; global random state is untouched."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.training.seed)
        return PatchDenoiser(config.model, config.context, config.data.horizon, series, season)
