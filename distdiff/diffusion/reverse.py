"""The reverse process, as one generator of clean estimates."""

import math
from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

from distdiff.diffusion.schedules import Schedule


def ddim_weights(now: float, then: float, eta: float) -> tuple[float, float, float]:
    """Weights of the estimate, the state and fresh noise in a DDIM step from ᾱ `now` to `then`."""
    sigma = eta * math.sqrt((1 - then) / (1 - now) * (1 - now / then))
    direction = math.sqrt(max(1 - then - sigma**2, 0) / (1 - now))
    return math.sqrt(then) - direction * math.sqrt(now), direction, sigma


def ddpm_weights(now: float, then: float) -> tuple[float, float, float]:
    """The same for DDPM's posterior q(y_s | y_t, y_0), over one step or a stride of them."""
    alpha = now / then
    return (
        math.sqrt(then) * (1 - alpha) / (1 - now),
        math.sqrt(alpha) * (1 - then) / (1 - now),
        math.sqrt((1 - then) / (1 - now) * (1 - alpha)),
    )


def reverse_process(
    denoise: Callable[[Tensor, int], Tensor],
    noise: Callable[[int], Tensor],
    schedule: Schedule,
    steps: Sequence[int],
) -> Iterator[tuple[int, Tensor]]:
    """Yield (t, clean estimate) for each of the descending steps.

    `noise(t)` is the draw that enters the state at step t, whether the process starts there or
    passes through, so a late start follows nearly the same path as the whole process.
    """
    config = schedule.config
    state = noise(steps[0])
    for t, following in zip(steps, [*steps[1:], None], strict=True):
        estimate = denoise(state, t)
        yield t, estimate
        if following is not None:
            levels = schedule.alpha_bar[t], schedule.alpha_bar[following]
            clean, kept, fresh = (
                ddpm_weights(*levels)
                if config.method == "ddpm"
                else ddim_weights(*levels, config.eta)
            )
            state = (estimate * clean).add_(state, alpha=kept).add_(noise(following), alpha=fresh)
