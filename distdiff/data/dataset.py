"""A panel made ready for training: split, scaled and on the device."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from distdiff.config import Config
from distdiff.data.device import DevicePanel
from distdiff.data.encoding import Encoding
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.sizes import context_within, first_origins, with_sizes
from distdiff.data.splits import split
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError


@dataclass(frozen=True, eq=False)
class Dataset:
    config: Config
    """With its context and patch filled in."""
    panel: Panel
    borders: np.ndarray
    scaler: Scaler
    train: Windows
    validation: Windows
    test: Windows

    @classmethod
    def of(cls, panel: Panel, config: Config, device: torch.device) -> Self:
        panel, borders = split(panel, config.data)
        config, train_end = with_sizes(config, panel, borders[:, 0]), borders[:, 0]
        if train_end.max() <= config.data.horizon:
            raise DistdiffError(
                f"The training split has {train_end.max():,} steps, too few for horizon "
                f"{config.data.horizon}."
            )
        scaler = Scaler.fit(panel, train_end)
        encoding, numbers = (
            Encoding.fit(panel, config.reading, train_end),
            np.arange(len(panel)) + 1,
        )
        tensors = DevicePanel.of(panel, scaler, numbers, encoding, config.data, device)
        return cls.cut(config, panel, borders, scaler, tensors)

    @classmethod
    def cut(
        cls, config: Config, panel: Panel, borders: np.ndarray, scaler: Scaler, tensors: DevicePanel
    ) -> Self:
        context, horizon = context_within(config, panel), config.data.horizon
        train_end, validation_end, test_end = borders.T
        start = first_origins(config, train_end)
        splits = (start, train_end), (train_end, validation_end), (validation_end, test_end)
        windows = (Windows.within(tensors, first, end, context, horizon) for first, end in splits)
        return cls(config, panel, borders, scaler, *windows)

    @property
    def encoding(self) -> Encoding:
        return self.train.panel.encoding

    @property
    def validation_spans(self) -> np.ndarray:
        """How many outcomes without overlap each series' validation split holds."""
        return np.asarray((self.borders[:, 1] - self.borders[:, 0]) / self.config.data.horizon)
