"""The pilot's control: the exact denoiser of Gaussian errors, which cannot drift.

Its expected estimate is the same at every step. Yet its estimates spread out as the noise falls, so
the mean of a few of them gets worse, and Algorithm 1 finds a t_δ for it too.
"""

import torch
from torch import Tensor

from distdiff.config import Config
from distdiff.diffusion.breakpoints import breakpoints, median_step
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.grid import Grid
from distdiff.diffusion.processes import Affine
from distdiff.diffusion.reverse import reverse_process
from distdiff.diffusion.samplers import Level
from distdiff.runtime.keyed import derive, normal

_TRAJECTORIES = 128


def run_control(grid: Grid, spectrum: Tensor) -> tuple[int, Tensor]:
    """Find the control's t_δ, and the [steps] variance of its estimates, on that grid and with its
    sampler.

    `spectrum` is the [horizon] variance at each frequency, in the space of the diffusion. The
    frequencies are independent, so the process runs on them. It is linear, so the mean of any
    number of trajectories bends where a single one does.
    """
    keys = torch.arange(_TRAJECTORIES)

    def denoise(noisy: Tensor, level: Level[Tensor]) -> Tensor:
        return noisy * level.alpha * spectrum / (level.alpha**2 * spectrum + level.sigma**2)

    def noise(t: int) -> Tensor:
        return normal(keys, derive("control", t), 1, len(spectrum))

    nothing = Condition(torch.zeros(1, 1), torch.ones(1, 1))
    steps = reverse_process(denoise, Affine(Config()), nothing, noise, grid, grid.steps)
    # The score is the mean over the horizon, which is the frequency zero.
    scores, variances = zip(*((y[:, 0, 0], y.square().mean()) for _, y in steps), strict=True)
    return median_step(breakpoints(grid.steps, torch.stack(scores, 1))), torch.stack(variances)
