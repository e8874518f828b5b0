"""The paper's sampling loop as it is written: the reference for distdiff's faster one."""

import math

import torch
from torch import Tensor

from distdiff.data.batch import Batch
from distdiff.diffusion.schedules import alpha_bar
from distdiff.model.member import Member
from distdiff.runtime.keyed import derive, normal


@torch.no_grad()
def literal_paths(member: Member, batch: Batch, samples: int, *, stop: int) -> Tensor:
    """DDIM through every step from T, with each sample a row of its own, in float32."""
    method, config, horizon = member.method.eval(), member.config, batch.history.horizon
    copies = batch.map(lambda part: part.repeat_interleave(samples, 0))
    condition, levels = method.conditioned(copies.history), alpha_bar(config.diffusion).tolist()

    def noise(t: int) -> Tensor:
        stream = derive(config.evaluation.seed, "sample", t)
        return normal(batch.key, stream, samples, horizon).view(-1, 1, horizon)

    steps = [t for t in member.grid.steps if t >= stop]
    noisy = noise(steps[0])
    for t, following in zip(steps, [*steps[1:], 0], strict=True):
        clean = method.denoise(
            noisy, method.process.level(torch.full_like(copies.key, t)), condition
        )
        now, then = levels[t], levels[following]
        sigma = config.diffusion.eta * math.sqrt((1 - then) / (1 - now) * (1 - now / then))
        epsilon = (noisy - math.sqrt(now) * clean) / math.sqrt(1 - now)
        direction = math.sqrt(max(1 - then - sigma**2, 0)) * epsilon
        noisy = math.sqrt(then) * clean + direction + sigma * noise(following)
    return condition.restore(clean).view(len(batch.key), samples, horizon)
