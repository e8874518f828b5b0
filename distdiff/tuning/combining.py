"""Which trials join a cell's ensemble, and what that gains on data that did not choose them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Choice = tuple[int, ...]  # candidates, which have equal weights; 0 is the default
MOST_BLOCKS, LEAST_BLOCKS = 8, 4
_AGREEING = 2 / 3  # of the blocks, in which a change must help
_STUDENT_975 = {4: 3.18, 5: 2.78, 6: 2.57, 7: 2.45, 8: 2.36}  # by the number of blocks


class Losses(NamedTuple):
    """Of an ensemble, in each block of the validation period."""

    objective: np.ndarray
    quantiles: np.ndarray


Scorer = Callable[[Choice], Losses]


def choose(candidates: int, score: Scorer, blocks: Sequence[int]) -> Choice:
    """Start with all, and drop the trial that hurts most while one hurts in most of `blocks`, or
    the ensemble does not beat the default in most of them.

    Free weights, or the few best trials, would fit the luck of one period.
    """

    def change(old: Choice, new: Choice) -> np.ndarray:
        return np.log(np.divide(score(new), score(old))).mean(0)[list(blocks)]

    def helps(old: Choice, new: Choice) -> bool:
        each = change(old, new)
        return bool(each.mean() < 0 and (each < 0).mean() >= _AGREEING)

    chosen: Choice = tuple(range(candidates))
    while len(chosen) > 1:
        fewer = [tuple(one for one in chosen if one != dropped) for dropped in chosen[1:]]
        better = [choice for choice in fewer if helps(chosen, choice)]
        if not better and helps((0,), chosen):
            break
        chosen = min(better or fewer, key=lambda choice: change((0,), choice).mean())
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


def worth_choosing(candidates: int, gain: tuple[float, float] | None) -> int:
    """Only the default, where a choice loses on the blocks that did not make it."""
    return 1 if gain and gain[0] < 0 else candidates
