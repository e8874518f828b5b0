"""A model's stored form: safetensors plus versioned JSON, never a pickle."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from distdiff.config import resolved
from distdiff.config.catalogue import SHIPPED_PRIOR
from distdiff.config.files import shipped
from distdiff.config.loading import stored_config
from distdiff.data.calendar import Calendar
from distdiff.data.encoding import Encoding
from distdiff.data.scaling import Scaler
from distdiff.errors import DistdiffError
from distdiff.methods.building import build_method
from distdiff.methods.simple import Naive, Ridge
from distdiff.methods.weights import Tensors, load_weights, weights_of
from distdiff.migrations import Record
from distdiff.model.ensemble import AnyMember, Ensemble
from distdiff.model.files import RECORD, Parts, folder_of, read_model, write_model
from distdiff.model.member import Member
from distdiff.model.model import Model
from distdiff.runtime.ranks import Ranks

SENT_PRIORS: dict[str, Record] = {}
"""Users' own priors by their folders, as a search's driver sent them to this worker."""


def _prefixed(prefix: str, tensors: Tensors) -> Tensors:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def _under(prefix: str, tensors: Tensors) -> Tensors:
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}


def _member_parts(member: AnyMember) -> tuple[Record, Tensors]:
    if isinstance(member, Member):
        record = {"t_delta": member.t_delta, "steps": member.steps, "settings": member.settings}
        return {"kind": "network", "evidence": member.evidence} | record, weights_of(member.method)
    if isinstance(member, Ridge):
        return {"kind": "ridge"}, vars(member)
    return {"kind": "naive"} | vars(member), {}


def parts_of(model: Model) -> Parts:
    tensors, members = {"calibration.corrections": model.corrections}, []
    for index, member in enumerate(model.ensemble.members):
        entry, own = _member_parts(member)
        members.append(entry | {"weight": model.ensemble.weights[index]})
        tensors |= _prefixed(f"members.{index}", own)
    record: Record = {
        "config": model.config.model_dump(mode="json"),
        "members": members,
        "frequency": model.frequency,
        "series": model.names,
        "scaler": {"mean": model.scaler.mean.tolist(), "std": model.scaler.std.tolist()},
        "fitted_until": model.fitted_until.tolist(),
        "data_sha256": model.fingerprint,
        "covariates": {"columns": model.encoding.columns, "holidays": model.encoding.holidays},
        "source": model.source,
    }
    if model.held_out:
        record["held_out"], earlier = parts_of(model.held_out)
        tensors |= _prefixed("held_out", earlier)
    return record, {k: v.to("cpu", copy=True).contiguous() for k, v in tensors.items()}


def save_model(model: Model, folder: Path) -> None:
    write_model(parts_of(model), folder)


def _assemble(record: Record, tensors: Tensors, device: torch.device) -> Model:
    # Runtime and logging settings belong to the machine that trained, not to the model.
    asked = record["config"]["asked"]
    asked = {k: v for k, v in asked.items() if not k.startswith(("runtime.", "logging."))}
    config = stored_config(record["config"] | {"runtime": {}, "logging": {}, "asked": asked})
    season = Calendar.of(record["frequency"]).season if record["frequency"] else 1
    encoding = Encoding.restored(record["covariates"], config.reading.related)

    def member(entry: dict[str, Any], own: Tensors) -> AnyMember:
        if entry["kind"] != "network":
            return Ridge(**own) if entry["kind"] == "ridge" else Naive(entry["period"])
        sizes = len(record["series"]), season, encoding.widths
        load_weights(method := build_method(resolved(config, entry["settings"]), *sizes), own)
        kept = (entry[key] for key in ("t_delta", "steps", "settings", "evidence"))
        return Member(method.to(device).eval(), method.config, *kept)

    entries, earlier = record["members"], _under("held_out.", tensors)
    members = tuple(member(one, _under(f"members.{i}.", tensors)) for i, one in enumerate(entries))
    return Model(
        config,
        Ensemble(members, tuple(entry["weight"] for entry in entries)),
        tensors["calibration.corrections"],
        tuple(record["series"]),
        record["frequency"],
        Scaler(np.array(record["scaler"]["mean"]), np.array(record["scaler"]["std"])),
        np.array(record["fitted_until"], dtype=np.int64),
        record["data_sha256"],
        encoding,
        record["source"],
        _assemble(record["held_out"], earlier, device) if earlier else None,
    )


def load_model(folder: Path, device: torch.device, ranks: Ranks | None = None) -> Model:
    """Open a stored model. Only the main one of the `ranks` needs the folder."""
    folder = folder_of(folder)
    record = (ranks or Ranks.alone(device)).from_main(lambda: read_model(folder))
    return model_of(record, folder, device)


def model_of(record: Record, folder: Path, device: torch.device) -> Model:
    """Build a model from what `read_model` found in a folder, perhaps on another machine."""
    try:
        return _assemble(record, record["tensors"], device)
    except (AttributeError, KeyError, RuntimeError, TypeError) as error:
        cause = f"{type(error).__name__}: {str(error).splitlines()[0]}"
        raise DistdiffError(
            f"{folder / RECORD} is damaged or was edited, or its plugin has changed ({cause})."
        ) from None


def load_prior(name: str, device: torch.device) -> Model:
    """The shipped prior of that name, or the one that `pretrain` left in that folder."""
    folder = shipped(f"priors/{name}") if name == SHIPPED_PRIOR else Path(name).expanduser()
    sent = SENT_PRIORS.get(name)
    prior = model_of(sent, folder, device) if sent else load_model(folder, device)
    if prior.fitted:
        raise DistdiffError(f"{name} holds a fitted model. A prior is made by `distdiff pretrain`.")
    return prior
