"""Other networks, through the optional NeuralForecast, on distdiff's standardised splits."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError

_MULTIVARIATE = ("iTransformer", "TimeMixer", "TimeXer")
PEERS = ("DLinear", "PatchTST", "TimesNet", "TiDE", "NHITS", *_MULTIVARIATE)
# NeuralForecast's default rate is meant for 5,000 steps, and leaves a short run untrained.
_LEARNING_RATE, _STEPS = 0.001, 1000
SILENT_TRAINER = {
    "devices": 1,
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "enable_checkpointing": False,
}


@contextmanager
def quiet() -> Iterator[None]:
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"), torch.random.fork_rng(devices=[]):
            yield
    finally:
        logging.disable(logging.NOTSET)


def first_steps(dataset: Dataset, end: int) -> Any:
    from neuralforecast.tsdataset import TimeSeriesDataset

    values = dataset.train.panel.values.cpu().view(len(dataset.panel), -1)[:, :end].numpy()
    series, steps = np.indices(values.shape).reshape(2, -1)
    frame = pd.DataFrame({"unique_id": series, "ds": steps, "y": values.ravel()})
    return TimeSeriesDataset.from_df(frame)[0]


@dataclass(frozen=True)
class Peer:
    model: Any
    dataset: Dataset

    @classmethod
    def fit(
        cls, name: str, dataset: Dataset, steps: int | None, precision: str = "32-true"
    ) -> Self:
        """Train on the training split alone, with the library's sizes or `model.options`."""
        panel, config = dataset.panel, dataset.config
        if np.ptp(panel.lengths) or np.isnan(panel.values).any():
            raise DistdiffError(f"{name} is run only on series of equal length without gaps.")
        try:
            from neuralforecast import models
        except ImportError:
            raise DistdiffError(
                f"{name} needs NeuralForecast: install distdiff with its `peers` extra."
            ) from None
        rows = config.training.batch_size
        shape = {"windows_batch_size": rows, "inference_windows_batch_size": rows}
        if name in _MULTIVARIATE:
            shape = dict.fromkeys(shape, max(1, rows // len(panel))) | {"n_series": len(panel)}
        with quiet():
            model = getattr(models, name)(
                h=config.data.horizon,
                input_size=config.context,
                max_steps=steps or _STEPS,
                learning_rate=_LEARNING_RATE,
                random_seed=config.training.seed,
                precision=precision,
                **SILENT_TRAINER | shape | config.model.options,
            )
            model.fit(first_steps(dataset, dataset.borders[0, 0]))
        return cls(model, dataset)

    def forecast(self, windows: Windows) -> Tensor:
        """[rows, horizon], in the order of the windows' rows."""
        span = (windows.windows - 1) * windows.stride + windows.horizon
        history = first_steps(self.dataset, windows.first[0] + span)
        with quiet():
            self.model.set_test_size(span)
            values = self.model.predict(history, step_size=windows.stride)
        return torch.tensor(values, dtype=torch.float32).view(len(windows), windows.horizon)
