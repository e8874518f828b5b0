"""The effects that related series agree on, by one Poisson regression over all of them.

Each series has a level of its own in each block of a few cycles, and a profile of its own. So only
what moves with a covariate within such a block counts, and not a steady drift through it, which any
trend of the series would match.
"""

import numpy as np

_ROUNDS, _LONGEST_STEP = 6, 1.5
_CLEAR = 9.0  # the squared t below which an effect is dropped
_TINY = 1e-9


def _ratio(above: np.ndarray, below: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return np.asarray(above.sum(axes, keepdims=True) / (below.sum(axes, keepdims=True) + _TINY))


def pooled_slopes(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """[columns] slopes of the logarithm of [series, blocks, cycles, phases] values, which are never
    negative, on [columns, series, blocks, cycles, phases]."""
    seen, values = ~np.isnan(values), np.nan_to_num(values)
    values = values / (_ratio(values, seen, (1, 2, 3)) + _TINY)
    columns = np.nan_to_num(columns)
    sizes = (columns - columns.mean((2, 3, 4), keepdims=True)).std((1, 2, 3, 4)) + _TINY
    slopes, profile = np.zeros(len(columns)), np.ones(1)
    ridge, blocks = np.diag(sizes**2 + _TINY), values.shape[1]
    ramp = np.arange(values[0, 0].size).reshape(values.shape[2:])
    for _ in range(_ROUNDS):
        factors = np.exp(np.tensordot(slopes, columns, 1).clip(-20, 20)) * seen
        means = factors * _ratio(values, factors * profile, (2, 3))
        means = means * (profile := _ratio(values, means, (1, 2)))
        misses = values - means
        noise = _ratio(misses**2 / (means + _TINY), means > 0, (1, 2, 3)) + 1e-5
        rest, weights = columns, (means / noise)[None]
        for axes in (3, 4), (2, 3):
            rest = rest - _ratio(rest * weights, weights, axes)
        drift = ramp - _ratio(ramp * weights, weights, (3, 4))
        rest = rest - drift * _ratio(rest * drift * weights, drift**2 * weights, (3, 4))
        scaled = np.moveaxis(rest * np.sqrt(weights), 2, 0).reshape(blocks, len(rest), -1)
        evidence = scaled @ scaled.swapaxes(1, 2)
        scores = (rest * (misses / noise)).sum((1, 3, 4)).T
        inverse = np.linalg.inv(evidence.sum(0) + ridge)
        slopes += (inverse @ scores.sum(0) * sizes).clip(-_LONGEST_STEP, _LONGEST_STEP) / sizes
    # Series share their shocks, so the blocks of time are what is independent. A jackknife over
    # them also distrusts an effect that rests on one block, however many series show it there.
    others = evidence.sum(0) - evidence
    left_out = np.linalg.solve(others + ridge, (others @ slopes - scores)[..., None])[..., 0]
    variances = np.maximum(left_out.var(0) * (blocks - 1), inverse.diagonal())
    return np.asarray(slopes * (1 - (_CLEAR * variances / (slopes**2 + _TINY)) ** 2).clip(min=0))
