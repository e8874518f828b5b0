"""A trained model, and its stored form: safetensors plus versioned JSON, never a pickle."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import safetensors.torch
import torch

from distdiff.calibration.record import Calibration
from distdiff.config import Config
from distdiff.config.loading import flatten, from_settings
from distdiff.config.schema import ReadingConfig
from distdiff.data.calendar import Calendar
from distdiff.data.panel import Panel
from distdiff.data.reading import Source, read_and_warn
from distdiff.data.scaling import Scaler
from distdiff.diffusion.sampling import Sampling
from distdiff.errors import DistdiffError
from distdiff.forecasting.samplers import Predictor
from distdiff.model.building import build_network
from distdiff.model.denoiser import Denoiser
from distdiff.storage import read_stamped, stamped, write_atomically, write_json

RECORD, WEIGHTS = "model.json", "model.safetensors"
_CALIBRATION = "calibration."  # the prefix of its tensors among the network's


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

    @property
    def device(self) -> torch.device:
        return self.network.device

    @property
    def calendar(self) -> Calendar:
        return Calendar.of(self.frequency)

    def read(self, source: Source, options: ReadingConfig | None = None) -> Panel:
        """Read new data as the training data was read, wherever that applies to it."""
        return read_and_warn(source, options or ReadingConfig(), self.config.reading)

    def predictor(self, config: Config | None = None) -> Predictor:
        """`config` may differ from the model's in its sampling and runtime settings."""
        sampling = Sampling.of(self.network, config or self.config)
        return Predictor(sampling, self.t_delta, self.calibration)

    def save(self, folder: Path) -> None:
        own, calibration = self.calibration.stored()
        tensors = self.network.state_dict() | {_CALIBRATION + k: v for k, v in own.items()}
        weights = safetensors.torch.save({k: v.cpu().contiguous() for k, v in tensors.items()})
        record = {
            "config": self.config.model_dump(mode="json"),
            "t_delta": self.t_delta,
            "calibration": calibration,
            "frequency": self.frequency,
            "series": self.names,
            "scaler": {"mean": self.scaler.mean.tolist(), "std": self.scaler.std.tolist()},
            "fitted_until": self.fitted_until.tolist(),
            "data_sha256": self.fingerprint,
            "weights_sha256": hashlib.sha256(weights).hexdigest(),
        }
        write_atomically(folder / WEIGHTS, weights)
        write_json(folder / RECORD, stamped("model", record))

    @classmethod
    def load(cls, folder: Path, device: torch.device) -> Self:
        if folder.name in (RECORD, WEIGHTS):
            folder = folder.parent
        record = read_stamped("model", folder / RECORD)
        if not (folder / WEIGHTS).is_file():
            raise DistdiffError(f"{folder} holds no weights: {WEIGHTS} is missing.")
        weights = (folder / WEIGHTS).read_bytes()
        if hashlib.sha256(weights).hexdigest() != record.get("weights_sha256"):
            raise DistdiffError(
                f"{folder / WEIGHTS} is truncated, damaged or from another model. Copy it again."
            )
        try:
            tensors = safetensors.torch.load(weights)
            # Runtime settings belong to the machine that trained, not to the model.
            config = from_settings(flatten(record["config"] | {"runtime": {}}))
            keys = [key for key in tensors if key.startswith(_CALIBRATION)]
            own = {key.removeprefix(_CALIBRATION): tensors.pop(key) for key in keys}
            calibration = Calibration.restored(own, record["calibration"])
            season = Calendar.of(record["frequency"]).season
            network = build_network(config, len(record["series"]), season)
            network.load_state_dict(tensors)
            return cls(
                config,
                network.to(device).eval(),
                record["t_delta"],
                calibration,
                tuple(record["series"]),
                record["frequency"],
                Scaler(np.array(record["scaler"]["mean"]), np.array(record["scaler"]["std"])),
                np.array(record["fitted_until"]),
                record["data_sha256"],
            )
        except (AttributeError, KeyError, RuntimeError, TypeError) as error:
            cause = f"{type(error).__name__}: {str(error).splitlines()[0]}"
            raise DistdiffError(f"{folder / RECORD} is damaged or was edited ({cause}).") from None
