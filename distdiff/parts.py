"""The public types that a method, a process or a sampler of your own is written with."""

from distdiff.config import Config
from distdiff.data.batch import Batch, History
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.losses import observed_mean
from distdiff.diffusion.processes import Affine, Process
from distdiff.diffusion.samplers import Level, Transition
from distdiff.methods.base import Draw, Stage, clean_future, denoising_loss
from distdiff.networks.quantiles import LEVELS

__all__ = [
    "LEVELS",
    "Affine",
    "Batch",
    "Condition",
    "Config",
    "Draw",
    "History",
    "Level",
    "Process",
    "Stage",
    "Transition",
    "clean_future",
    "denoising_loss",
    "observed_mean",
]
