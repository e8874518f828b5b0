"""A panel made ready for training: split, scaled and on the device."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from distdiff.config import Config
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.data.splits import split_borders, usable_series, with_sizes
from distdiff.data.windows import DevicePanel, Windows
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
        panel = usable_series(panel, config.data)
        borders = split_borders(panel.lengths, config.data)
        config = with_sizes(config, borders)
        context, horizon = config.context, config.data.horizon
        train_end, validation_end, test_end = borders.T
        if train_end.max() <= horizon:
            raise DistdiffError(
                f"The training split has {train_end.max():,} steps, too few for horizon {horizon}."
            )
        scaler = Scaler.fit(panel, train_end)
        tensors = DevicePanel.of(panel, scaler, np.arange(len(panel)) + 1, device)
        # A short series starts before it has a whole context; the rest is masked.
        first_origin = np.minimum(context, (train_end - horizon + 1) // 2)
        splits = (first_origin, train_end), (train_end, validation_end), (validation_end, test_end)
        windows = (Windows.within(tensors, *split, context, horizon) for split in splits)
        return cls(config, panel, borders, scaler, *windows)
