"""Which trials join a cell's ensemble, and what that gains on data that did not choose them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Choice = tuple[int, ...]  # candidates, which have equal weights; 0 is the default
MOST_BLOCKS, LEAST_BLOCKS = 8, 4
_MOST_MEMBERS = 5
_AGREEING = 2 / 3  # of the blocks, in which a member must help
_STUDENT_975 = {4: 3.18, 5: 2.78, 6: 2.57, 7: 2.45, 8: 2.36}  # by the number of blocks


class Losses(NamedTuple):
    """Of an ensemble, in each block of the validation period."""

    objective: np.ndarray
    quantiles: np.ndarray


Scorer = Callable[[Choice], Losses]


def choose(candidates: int, score: Scorer, blocks: Sequence[int]) -> Choice:
    """From the default on, add the trial that helps most, while one helps in most of `blocks`.

    Free weights would fit the luck of one period.
    """
    chosen: Choice = (0,)
    while len(chosen) < _MOST_MEMBERS:
        helpful = {}
        for other in sorted(set(range(candidates)) - set(chosen)):
            both = tuple(sorted((*chosen, other)))
            change = np.log(np.divide(score(both), score(chosen))).mean(0)[list(blocks)]
            if change.mean() < 0 and (change < 0).mean() >= _AGREEING:
                helpful[both] = change.mean()
        if not helpful:
            break
        chosen = min(helpful, key=helpful.__getitem__)
    return chosen


def held_out_gain(candidates: int, score: Scorer) -> tuple[float, float] | None:
    """The share of the default's loss that is saved, and its 95% margin; None for few blocks.

    Each block is scored by the ensemble that the other blocks choose.
    """
    default = score((0,)).objective
    if (count := len(default)) < LEAST_BLOCKS:
        return None
    gains = np.zeros(count)
    for block in range(count):
        chosen = choose(candidates, score, [other for other in range(count) if other != block])
        gains[block] = 1 - score(chosen).objective[block] / default[block]
    return float(gains.mean()), float(_STUDENT_975[count] * gains.std(ddof=1) / count**0.5)
