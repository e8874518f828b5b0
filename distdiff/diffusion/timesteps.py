"""The drift-aware Bernoulli sampler of training timesteps."""

from torch import Tensor


def draw_timesteps(draws: Tensor, steps: int, t_delta: Tensor, p: float | None) -> Tensor:
    """Draw timesteps that are with probability p uniform on t_δ..T, else on 1..t_δ-1, from [rows,
    2] uniform draws.

    `steps` is T, or the highest step that the prediction allows. Where t_δ is 1, or without p, all
    steps are equally likely.
    """
    coin, place = draws.unbind(dim=1)
    if p is None:
        return 1 + (place * steps).long().clamp(max=steps - 1)
    high = (coin < p) | (t_delta == 1)
    first, last = t_delta.where(high, 1), (t_delta - 1).where(~high, steps)
    return (first + (place * (last + 1 - first)).long()).minimum(last)
