"""A trained model: a network with all that it needs to forecast."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch

from distdiff.calibration.record import Calibration
from distdiff.config import Config, changed
from distdiff.config.schema import DataConfig, ReadingConfig
from distdiff.data.calendar import Calendar
from distdiff.data.encoding import Encoding
from distdiff.data.panel import Panel
from distdiff.data.reading import Source, read_future, read_panel
from distdiff.data.scaling import Scaler
from distdiff.diffusion.sampling import Sampling
from distdiff.errors import warn
from distdiff.forecasting.samplers import Predictor
from distdiff.model.denoiser import Denoiser


@dataclass(frozen=True, eq=False)
class TrainedModel:
    config: Config
    network: Denoiser
    t_delta: int
    calibration: Calibration
    names: tuple[str, ...]
    frequency: str
    scaler: Scaler
    fitted_until: np.ndarray
    """Per series, the last tick of the local clock that training or validation saw."""
    fingerprint: str
    """Of the data whose test split the model has not seen; empty if there is none."""
    steps: int = 0
    """Optimiser steps behind the weights, which sets the length of an update."""
    tuned_share: float = 1.0
    """How far the weights were moved from the prior's to the tuned ones."""
    encoding: Encoding = field(default_factory=Encoding)
    held_out: "TrainedModel | None" = None
    """The model as it was before it learnt from the validation and test splits."""

    @classmethod
    def prior(cls, config: Config, network: Denoiser, t_delta: int, steps: int) -> Self:
        nothing = np.zeros(0, dtype=np.int64)
        scaler = Scaler(nothing, nothing)
        return cls(config, network, t_delta, Calibration.none(), (), "", scaler, nothing, "", steps)

    def for_horizon(self, horizon: int) -> Self:
        """A prior, with the settings for new data in place of those of its training."""
        data = DataConfig().model_dump() | {"horizon": horizon}
        return replace(self, config=changed(self.config, {"data": data}))

    @property
    def is_prior(self) -> bool:
        """Fitted on no data, and so on no frequency."""
        return not self.frequency

    @property
    def scored(self) -> "TrainedModel":
        """The model that has not seen the test split."""
        return self.held_out or self

    @property
    def device(self) -> torch.device:
        return self.network.device

    @property
    def calendar(self) -> Calendar:
        return Calendar.of(self.frequency)

    def read(
        self, source: Source, options: ReadingConfig | None = None, future: Source | None = None
    ) -> Panel:
        """Read new data as the training data was read, wherever that applies to it."""
        options, earlier = options or ReadingConfig(), self.config.reading
        panel = read_panel(source, options, earlier)
        # A stretch of working hours may look like all hours, and the other way round.
        if self.frequency and self.calendar.differs_in_week_only(panel.calendar):
            panel = read_panel(
                source, options, earlier.model_copy(update={"frequency": self.frequency})
            )
        if panel is not source:
            for warning in panel.warnings:
                warn(warning)
        return panel if future is None else read_future(panel, future, earlier)

    def predictor(self, config: Config | None = None) -> Predictor:
        """`config` may differ from the model's in its sampling and runtime settings."""
        config = config or self.config
        sampling, one_point = Sampling.of(self.network, config), config.evaluation.mean == "centre"
        return Predictor(sampling, self.t_delta, self.calibration, config.data.guard, one_point)
