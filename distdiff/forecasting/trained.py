"""A trained model: an ensemble with all that it needs to forecast."""

import copy
import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch

from distdiff.calibration.record import Calibration
from distdiff.config import Config, resolved
from distdiff.config.loading import data_file, settings_of
from distdiff.config.schema import ReadingConfig
from distdiff.data.calendar import Calendar
from distdiff.data.encoding import Encoding
from distdiff.data.panel import Panel
from distdiff.data.scaling import Scaler
from distdiff.errors import DistdiffError, warn
from distdiff.forecasting.ensemble import Ensemble
from distdiff.forecasting.samplers import Predictor
from distdiff.registry.choice import fixed_by

if TYPE_CHECKING:
    from distdiff.reading import Part, Source

_NOTHING = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class TrainedModel:
    """A pretrained model has only a config and an ensemble. The other fields come from a fit."""

    config: Config
    ensemble: Ensemble
    calibration: Calibration = field(default_factory=Calibration.none)
    names: tuple[str, ...] = ()
    frequency: str = ""
    scaler: Scaler = field(default_factory=lambda: Scaler(_NOTHING, _NOTHING))
    fitted_until: np.ndarray = field(default_factory=_NOTHING.copy)
    """Per series, the last tick of the local clock that training or validation saw."""
    fingerprint: str = ""
    """Of the data whose test split the model has not seen; empty if there is none."""
    encoding: Encoding = field(default_factory=Encoding)
    source: dict[str, Any] = field(default_factory=dict)
    """The `options` under which its data was read, given or detected, and the `sha256` of that."""
    held_out: "TrainedModel | None" = None
    """The model as it was before it learnt from the validation and test splits."""

    def for_settings(self, config: Config) -> Self:
        """A pretrained model with the user's config, except for what its weights depend on."""
        own = {
            key: value
            for key, value in settings_of(self.config).items()
            if key.startswith(("model.", "diffusion.", "evaluation.")) and key not in config.asked
        }
        own |= fixed_by(self.config, config) | {"model.prior": self.config.model.prior}
        return self.with_config(resolved(config, own))

    def with_config(self, config: Config) -> Self:
        """For a pretrained model, whose weights serve any sizes."""
        network, method = self.ensemble.first, copy.copy(self.ensemble.first.method)
        method.config = config
        return replace(self, config=config, ensemble=Ensemble((replace(network, method=method),)))

    @property
    def fitted(self) -> bool:
        return bool(self.frequency)

    @property
    def scored(self) -> "TrainedModel":
        """The model that has not seen the test split."""
        return self.held_out or self

    @property
    def data_files(self) -> list[Path]:
        """The files that it was trained and updated on."""
        return [path for one in (self, self.scored) if (path := data_file(one.config))]

    @property
    def t_delta(self) -> int:
        return self.ensemble.first.t_delta

    @property
    def least_history(self) -> int:
        return max(network.method.recipe.least_history for network in self.ensemble.networks)

    @property
    def device(self) -> torch.device:
        return self.ensemble.first.method.device

    @property
    def calendar(self) -> Calendar:
        return Calendar.of(self.frequency)

    def to(self, device: torch.device) -> Self:
        """Moves the networks in place."""
        for network in self.ensemble.networks:
            network.method.to(device)
        return self

    def context_for(self, panel: Panel) -> int:
        return self.ensemble.context(self.config, int(panel.lengths.max()))

    def predictor(self, config: Config | None = None) -> Predictor:
        """`config` may differ from the model's in its sampling and runtime settings."""
        return Predictor(self.ensemble, self.calibration, config or self.config)

    def _read_own_file(self, source: "Source | Part", options: ReadingConfig) -> Panel | None:
        """The file that the model was made from, as it was read then, if that is the source."""
        from distdiff.reading import read_panel

        if self.source and isinstance(source, str | os.PathLike):
            earlier = ReadingConfig(**self.config.reading.model_dump() | self.source["options"])
            with suppress(DistdiffError):
                if (panel := read_panel(source, options, earlier)).fingerprint == self.source[
                    "sha256"
                ]:
                    return panel
        return None

    def read_quietly(self, source: "Source | Part", options: ReadingConfig) -> Panel:
        """Read new data as the training data was read, wherever that applies to it."""
        from distdiff.reading import read_panel  # training needs none of the reader

        earlier = self.config.reading
        try:
            panel = read_panel(source, options, earlier)
        except DistdiffError:
            if not (own := self._read_own_file(source, options)):
                raise
            panel = own
        if (panel.names, panel.frequency) != (self.names, self.frequency):
            panel = self._read_own_file(source, options) or panel
        # A stretch of working hours may look like all hours, and the other way round.
        if self.fitted and self.calendar.differs_in_week_only(panel.calendar):
            earlier = earlier.model_copy(update={"frequency": self.frequency})
            return read_panel(source, options, earlier)
        return panel

    def read(
        self,
        source: "Source | Part",
        options: ReadingConfig | None = None,
        future: "Source | None" = None,
        given: "Source | None" = None,
    ) -> Panel:
        """Read new data, with its warnings and the tables that go with it."""
        from distdiff.reading import read_future, read_given

        options = options or ReadingConfig()
        if (panel := self.read_quietly(source, options)) is not source:
            for warning in panel.warnings:
                warn(warning)
        both = self.config.reading.model_copy(update=options.model_dump(exclude_defaults=True))
        panel = panel if future is None else read_future(panel, future, both)
        return panel if given is None else read_given(panel, given, both)
