"""The drift-aware Bernoulli sampler of training timesteps."""

import torch
from torch import Tensor


def draw_timesteps(draws: Tensor, steps: int, t_delta: int | None, p: float | None) -> Tensor:
    """With probability p uniform on t_δ..T, else on 1..t_δ-1, from [rows, 2] uniform draws.

    Before the first pilot, or without p, all steps are equally likely.
    """
    coin, place = draws.unbind(dim=1)
    if t_delta is None or p is None or t_delta == 1:
        return 1 + (place * steps).long().clamp(max=steps - 1)
    high = t_delta + (place * (steps - t_delta + 1)).long()
    low = 1 + (place * (t_delta - 1)).long()
    return torch.where(coin < p, high.clamp(max=steps), low.clamp(max=t_delta - 1))
