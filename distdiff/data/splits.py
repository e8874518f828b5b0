"""Where training, validation and test end in each series, and the sizes that follow."""

import numpy as np

from distdiff.config import Config, changed
from distdiff.config.catalogue import benchmarks
from distdiff.config.schema import DataConfig
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, listing, warn

CONTEXT = 192
_PATCHES, _LEAST_TOKENS = (1, 2, 4, 6, 12, 24, 48), 6
_SPARE = 4  # steps that training needs beyond one horizon


def split_borders(lengths: np.ndarray, data: DataConfig) -> np.ndarray:
    """[series, 3] positions at which training, validation and test end."""
    benchmark = benchmarks().get(data.dataset or "")
    if benchmark and benchmark.borders:
        return np.tile(benchmark.borders, (len(lengths), 1))
    # A held-out part takes a whole horizon if it can, else what training can spare.
    parts = 2 if data.test_fraction else 1
    spare = lengths - data.horizon - _SPARE
    least = np.minimum(data.horizon, spare // parts)
    test = np.maximum((data.test_fraction * lengths).astype(int), least) * (parts - 1)
    test = np.minimum(test, spare - least)
    train_fraction = round(1 - data.validation_fraction - data.test_fraction, 9)
    validation = np.maximum(lengths - (train_fraction * lengths).astype(int) - test, least)
    validation = np.minimum(validation, spare - test)
    return np.stack([lengths - test - validation, lengths - test, lengths], axis=1)


def usable_series(panel: Panel, data: DataConfig) -> Panel:
    """Leave out, by name, the series that are too short to split."""
    needed = 2 * data.horizon + _SPARE
    train_ends = split_borders(panel.lengths, data)[:, 0]
    seen = [np.isfinite(panel.series(i)[:end]).sum() for i, end in enumerate(train_ends)]
    usable = (panel.lengths >= needed) & (np.array(seen) >= _SPARE)
    if usable.all():
        return panel
    short = listing(
        f"{panel.names[i]} ({np.isfinite(panel.series(i)).sum()} values)"
        for i in np.flatnonzero(~usable).tolist()
    )
    problem = (
        f"Too short to train on: {short}. At horizon {data.horizon} a series needs {needed} "
        f"steps, with at least {_SPARE} values in its training part."
    )
    if not usable.any():
        longest = (int(panel.lengths.max()) - _SPARE) // 2
        advice = f" This data allows --horizon {longest} at most." if longest > 0 else ""
        raise DistdiffError(problem + (advice if longest < data.horizon else ""))
    warn(f"{problem} The other series are used.")
    return panel.select(np.flatnonzero(usable))


def with_sizes(config: Config, borders: np.ndarray) -> Config:
    """Fill in the context and patch, where the user has not, from the length of the data."""
    horizon, context = config.data.horizon, config.data.context
    if context is None:
        room = (int(np.median(borders[:, 0])) - horizon) // 2
        context = int(np.clip(room, _SPARE, CONTEXT))
    fitting = [size for size in _PATCHES if size * _LEAST_TOKENS <= max(context, horizon)]
    patch = config.model.patch or max(fitting, default=1)
    return changed(config, {"data.context": context, "model.patch": patch})
