"""A panel made ready for training: split, scaled and on the device."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from distdiff.config import Config
from distdiff.data.device import DevicePanel
from distdiff.data.encoding import Encoding
from distdiff.data.outliers import broken_series
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.seasons import season_of
from distdiff.data.windows import Windows


def first_origins(config: Config, ends: np.ndarray) -> np.ndarray:
    """Where training starts. A short series has no whole context yet, and the rest is masked."""
    half = (ends - config.data.horizon + 1) // 2
    return np.minimum(config.context, half).clip(min=np.minimum(ends, 1))


@dataclass(frozen=True, eq=False)
class Dataset:
    config: Config
    """The config, with all that was left to the data filled in."""
    panel: Panel
    borders: np.ndarray
    train: Windows
    validation: Windows
    test: Windows

    @classmethod
    def cut(
        cls, config: Config, panel: Panel, borders: np.ndarray, tensors: DevicePanel, context: int
    ) -> Self:
        """Make the windows of each split, from the [series, 3] positions at which those end."""
        train_end, validation_end, test_end = borders.T
        within = partial(Windows.within, tensors, context=context, horizon=config.data.horizon)
        train = within(first_origins(config, train_end), train_end)
        broken = broken_series(panel, train_end, validation_end, config.data)
        validation = within(train_end, validation_end).without(broken)
        return cls(config, panel, borders, train, validation, within(validation_end, test_end))

    def with_context(self, context: int) -> Self:
        """Change the windows' context.

        An ensemble's members may need more history than the network in training.
        """
        splits = {name: getattr(self, name) for name in ("train", "validation", "test")}
        return replace(self, **{name: one.with_context(context) for name, one in splits.items()})

    def for_pilot(self, config: Config) -> Windows:
        return self.train if config.pilot.score == "train_error" else self.validation

    @cached_property
    def season(self) -> int:
        return season_of(self.panel, self.config.data, self.borders[:, 0])

    @property
    def scaler(self) -> Scaler:
        return self.train.panel.scaler

    @property
    def encoding(self) -> Encoding:
        return self.train.panel.encoding

    @property
    def validation_spans(self) -> np.ndarray:
        """How many outcomes without overlap each series' validation split holds."""
        return np.asarray((self.validation.end - self.borders[:, 0]) / self.config.data.horizon)
