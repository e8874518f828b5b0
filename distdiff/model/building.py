"""The network that a config describes."""

import threading

import torch

from distdiff.config import Config
from distdiff.model.denoiser import Denoiser
from distdiff.model.patches import PatchDenoiser
from distdiff.model.prior import PriorDenoiser

_GLOBAL_GENERATOR = threading.Lock()  # torch's layers draw their first weights from it


def build_network(config: Config, series: int, season: int) -> Denoiser:
    """A fresh network whose weights depend on the seed alone; global random state is untouched."""
    sizes = config.model, config.context, config.data.horizon
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.training.seed)
        if config.model.network == "prior":
            return PriorDenoiser(*sizes)
        return PatchDenoiser(*sizes, series, season)
