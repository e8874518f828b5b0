"""A panel made ready for training: split, scaled and on the device."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from distdiff.config import Config
from distdiff.data.breaks import broken_series
from distdiff.data.device import DevicePanel
from distdiff.data.encoding import Encoding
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
    """With all that was left to the data filled in."""
    panel: Panel
    borders: np.ndarray
    scaler: Scaler
    train: Windows
    validation: Windows
    test: Windows

    @classmethod
    def cut(
        cls,
        config: Config,
        panel: Panel,
        borders: np.ndarray,
        scaler: Scaler,
        tensors: DevicePanel,
        context: int,
    ) -> Self:
        horizon = config.data.horizon
        train_end, validation_end, test_end = borders.T
        start = first_origins(config, train_end)
        splits = (start, train_end), (train_end, validation_end), (validation_end, test_end)
        train, validation, test = (
            Windows.within(tensors, first, end, context, horizon) for first, end in splits
        )
        validation = validation.without(broken_series(panel, *splits[1], config.data))
        return cls(config, panel, borders, scaler, train, validation, test)

    def with_context(self, context: int) -> Self:
        """For an ensemble, whose members may need more history than the network in training."""
        splits = {name: getattr(self, name) for name in ("train", "validation", "test")}
        return replace(self, **{name: one.with_context(context) for name, one in splits.items()})

    @cached_property
    def season(self) -> int:
        return season_of(self.panel, self.config.data, self.borders[:, 0])

    @property
    def encoding(self) -> Encoding:
        return self.train.panel.encoding

    @property
    def validation_spans(self) -> np.ndarray:
        """How many outcomes without overlap each series' validation split holds."""
        return np.asarray((self.validation.end - self.borders[:, 0]) / self.config.data.horizon)
