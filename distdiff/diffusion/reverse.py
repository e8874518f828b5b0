"""The reverse process, as one generator of clean estimates."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from distdiff.diffusion.condition import Condition
from distdiff.diffusion.grid import Grid
from distdiff.diffusion.processes import Process
from distdiff.diffusion.samplers import Level, Transition


def for_all_rows(level: Level[float], noisy: Tensor) -> Level[Tensor]:
    """The level as a network takes it, on the device of that state."""
    t, alpha, sigma = (
        noisy.new_full((1, 1, 1), value, dtype=dtype).expand(len(noisy), 1, 1)
        for value, dtype in zip(level, (torch.long, None, None), strict=False)
    )
    return Level(t, alpha, sigma, shared=True)


def reverse_process(
    network: Callable[[Tensor, Level[Tensor]], Any],
    process: Process,
    condition: Condition,
    noise: Callable[[int], Tensor],
    grid: Grid,
    steps: Sequence[int],
) -> Iterator[tuple[int, Tensor]]:
    """Yield (t, clean estimate) for each of the descending steps.

    `noise(t)` is the draw that enters the state at step t, whether the process starts there or
    passes through, so a late start follows nearly the same path as the whole process.
    """

    def predict(noisy: Tensor, level: Level[float]) -> tuple[Any, Tensor]:
        each = for_all_rows(level, noisy)
        output = network(noisy, each)
        return output, process.estimate(noisy, output, each, condition)

    def denoise(noisy: Tensor, level: Level[float]) -> Tensor:
        return predict(noisy, level)[1]

    state, previous = noise(steps[0]), None
    state = process.start(state, for_all_rows(grid.levels[steps[0]], state), condition)
    for t, following in zip(steps, [*steps[1:], None], strict=True):
        output, clean = predict(state, now := grid.levels[t])
        yield t, clean
        if following is not None:
            levels, draw = (now, grid.levels[following]), partial(noise, following)
            step = Transition(state, output, clean, *levels, previous, draw, denoise, grid.config)
            state, previous = process.step(step, condition), (now, clean)
