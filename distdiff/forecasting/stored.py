"""A model's stored form: safetensors plus versioned JSON, never a pickle."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from distdiff.calibration.record import Calibration
from distdiff.config import changed
from distdiff.config.catalogue import SHIPPED_PRIOR
from distdiff.config.files import shipped
from distdiff.config.loading import stored_config
from distdiff.data.calendar import Calendar
from distdiff.data.encoding import Encoding
from distdiff.data.scaling import Scaler
from distdiff.data.sizes import CONTEXT
from distdiff.errors import DistdiffError
from distdiff.forecasting.trained import TrainedModel
from distdiff.model.building import build_network
from distdiff.storage import read_stamped, stamped, write_atomically, write_json

RECORD, WEIGHTS = "model.json", "model.safetensors"
_CALIBRATION, _HELD_OUT = "calibration.", "held_out."  # prefixes among the network's tensors


def _parts(model: TrainedModel) -> tuple[dict[str, Tensor], dict[str, Any]]:
    own, calibration = model.calibration.stored()
    tensors = model.network.state_dict() | {_CALIBRATION + k: v for k, v in own.items()}
    record = {
        "config": model.config.model_dump(mode="json"),
        "t_delta": model.t_delta,
        "calibration": calibration,
        "frequency": model.frequency,
        "series": model.names,
        "scaler": {"mean": model.scaler.mean.tolist(), "std": model.scaler.std.tolist()},
        "fitted_until": model.fitted_until.tolist(),
        "data_sha256": model.fingerprint,
        "steps": model.steps,
        "tuned_share": model.tuned_share,
        "covariates": vars(model.encoding),
    }
    if model.held_out:
        earlier, record["held_out"] = _parts(model.held_out)
        tensors |= {_HELD_OUT + name: tensor for name, tensor in earlier.items()}
    return tensors, record


def save_model(model: TrainedModel, folder: Path) -> None:
    tensors, record = _parts(model)
    weights = safetensors.torch.save(
        {k: v.to("cpu", copy=True).contiguous() for k, v in tensors.items()}
    )
    record["weights_sha256"] = hashlib.sha256(weights).hexdigest()
    write_atomically(folder / WEIGHTS, weights)
    write_json(folder / RECORD, stamped("model", record))


def _taken(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    keys = [key for key in tensors if key.startswith(prefix)]
    return {key.removeprefix(prefix): tensors.pop(key) for key in keys}


def _assembled(
    tensors: dict[str, Tensor], record: dict[str, Any], version: int, device: torch.device
) -> TrainedModel:
    # Runtime settings belong to the machine that trained, not to the model.
    config = stored_config(record["config"] | {"runtime": {}}, version)
    earlier = _taken(tensors, _HELD_OUT)
    calibration = Calibration.restored(_taken(tensors, _CALIBRATION), record["calibration"])
    season = Calendar.of(record["frequency"]).season if record["frequency"] else 1
    encoding = Encoding.restored(record["covariates"]) if "covariates" in record else Encoding()
    # A prior that is ready for any data has no context yet, and its weights need none.
    sized = config if config.data.context else changed(config, {"data.context": CONTEXT})
    network = build_network(sized, len(record["series"]), season, encoding.widths)
    network.load_state_dict(tensors)
    return TrainedModel(
        config,
        network.to(device).eval(),
        record["t_delta"],
        calibration,
        tuple(record["series"]),
        record["frequency"],
        Scaler(np.array(record["scaler"]["mean"]), np.array(record["scaler"]["std"])),
        np.array(record["fitted_until"], dtype=np.int64),
        record["data_sha256"],
        record.get("steps", 0),
        record.get("tuned_share", 1.0),
        encoding,
        _assembled(earlier, record["held_out"], version, device) if earlier else None,
    )


def load_model(folder: Path, device: torch.device) -> TrainedModel:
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
        return _assembled(safetensors.torch.load(weights), record, record["format_version"], device)
    except (AttributeError, KeyError, RuntimeError, TypeError) as error:
        cause = f"{type(error).__name__}: {str(error).splitlines()[0]}"
        raise DistdiffError(f"{folder / RECORD} is damaged or was edited ({cause}).") from None


def load_prior(name: str, device: torch.device) -> TrainedModel:
    """The shipped prior of that name, or the one that `pretrain` left in that folder."""
    folder = shipped(f"priors/{name}") if name == SHIPPED_PRIOR else Path(name).expanduser()
    prior = load_model(folder, device)
    if not prior.is_prior:
        raise DistdiffError(f"{name} holds a fitted model. A prior is made by `distdiff pretrain`.")
    return prior
