"""YAML files: the user's own, and those that ship with the package."""

from pathlib import Path
from typing import Any

import yaml

from distdiff.errors import DistdiffError, unknown

_PACKAGE = Path(__file__).resolve().parents[1]


def shipped(relative: str) -> Path:
    """A path under `configs/`, `priors/` or `search_spaces/`, in a wheel or in a checkout."""
    root = _PACKAGE / "shipped"
    return (root if root.is_dir() else _PACKAGE.parent) / relative


def named_or_own(kind: str, folder: str, name: str) -> Path:
    """The file at `name` if there is one, else the shipped file of that name."""
    if Path(name).is_file():
        return Path(name)
    choices = {path.stem: path for path in sorted(shipped(folder).glob("*.yaml"))}
    if name not in choices:
        raise unknown(f"{kind} or file", name, choices)
    return choices[name]


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        content = yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise DistdiffError(f"Cannot read {path}: {error.strerror}.") from None
    except yaml.YAMLError as error:
        raise DistdiffError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict | None):
        raise DistdiffError(f"{path} must hold `key: value` pairs.")
    return content or {}
