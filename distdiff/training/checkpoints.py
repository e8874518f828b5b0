"""Checkpoints: one safetensors file each, written atomically and verified when read."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from distdiff.errors import DistdiffError, warn
from distdiff.migrations import migrate, stamp
from distdiff.storage import write_atomically

Groups = dict[str, dict[str, Tensor]]
_KEPT = 2


def on_cpu(groups: Groups) -> Groups:
    """A copy that further training leaves alone."""
    return {g: {k: v.to("cpu", copy=True) for k, v in own.items()} for g, own in groups.items()}


def _digest(tensors: dict[str, Tensor], record: str) -> str:
    digest = hashlib.sha256(record.encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _newest_first(folder: Path) -> list[Path]:
    return sorted(folder.glob("step-*.safetensors"), reverse=True)


def save_checkpoint(folder: Path, step: int, groups: Groups, record: dict[str, Any]) -> None:
    """Older checkpoints go only once the new one is safely on disk."""
    tensors = {
        f"{group}/{name}": tensor.detach().cpu().contiguous()
        for group, members in groups.items()
        for name, tensor in members.items()
    }
    text = json.dumps(stamp("checkpoint", record))
    content = safetensors.torch.save(tensors, {"record": text, "sha256": _digest(tensors, text)})
    write_atomically(folder / f"step-{step:010d}.safetensors", content)
    for old in [*_newest_first(folder)[_KEPT:], *folder.glob(".*.partial")]:
        old.unlink()


def _read(path: Path) -> tuple[Groups, dict[str, Any]] | None:
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata()
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        record = json.loads(metadata["record"])
    except (SafetensorError, KeyError, TypeError, ValueError):
        return None
    if metadata.get("sha256") != _digest(tensors, metadata["record"]):
        return None
    groups: Groups = {}
    for key, tensor in tensors.items():
        group, name = key.split("/", 1)
        groups.setdefault(group, {})[name] = tensor
    record = migrate("checkpoint", record | {"groups": groups}, path)
    return record.pop("groups"), record


def load_checkpoint(folder: Path) -> tuple[Groups, dict[str, Any]] | None:
    """The newest sound checkpoint, or None if there never was one."""
    paths = _newest_first(folder)
    for index, path in enumerate(paths):
        if checkpoint := _read(path):
            for damaged in paths[:index]:
                warn(f"{damaged} is damaged; resuming from {path.name} instead.")
                damaged.replace(damaged.with_suffix(".damaged"))
            return checkpoint if checkpoint[0] else None  # a migration may have left nothing
    if paths:
        raise DistdiffError(
            f"Every checkpoint in {folder} is damaged. Start anew with --overwrite."
        )
    return None
