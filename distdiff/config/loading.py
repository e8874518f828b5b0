"""Layer presets, files and flags into a `Config`. Settings travel as `{"section.key": value}`."""

import re
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_origin

import yaml
from pydantic import ValidationError

from distdiff.config.catalogue import benchmark_protocol, dataset_name
from distdiff.config.files import read_yaml, shipped
from distdiff.config.migrations import Settings, migrated
from distdiff.config.schema import Config
from distdiff.errors import DistdiffError, unknown
from distdiff.storage import FORMAT_VERSIONS, check_version

SOURCE_KEYS = ("data.dataset", "data.path")


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Settings:
    flat: Settings = {}
    for key, value in tree.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def given(settings: Settings) -> Settings:
    return {key: value for key, value in settings.items() if value is not None}


def settings_of(config: Config) -> Settings:
    return flatten(config.model_dump(mode="json"))


KEYS = tuple(settings_of(Config()))


def check_key(key: str) -> None:
    if key in KEYS:
        return
    section, _, name = key.rpartition(".")
    same_name = [known for known in KEYS if known.endswith(f".{name}")]
    same_section = [known for known in KEYS if known.startswith(f"{section or name}.")]
    raise unknown("config key", key, same_name or same_section or KEYS)


@cache
def _types(key: str) -> tuple[Any, ...]:
    """The alternatives that a field's annotation allows."""
    annotation: Any = Config
    for part in key.split("."):
        annotation = annotation.model_fields[part].annotation
    return (annotation, *get_args(annotation))


def _takes_list(key: str) -> bool:
    return any(get_origin(kind) is tuple for kind in _types(key))


def _explain(error: ValidationError) -> DistdiffError:
    first = error.errors()[0]
    key = ".".join(str(part) for part in first["loc"][:2])
    if first["type"] == "literal_error":
        options = [arg for kind in _types(key) for arg in get_args(kind) if isinstance(arg, str)]
        return unknown(key, first["input"], options)
    if first["type"] == "value_error":
        return DistdiffError(f"In {key}: {first['msg'].removeprefix('Value error, ')}.")
    rule = first["msg"].replace("Input should", "it must")
    return DistdiffError(f"{key} cannot be {first['input']!r}: {rule}.")


def from_settings(settings: Mapping[str, Any]) -> Config:
    tree: dict[str, Any] = {}
    for key, value in settings.items():
        check_key(key)
        is_list = _takes_list(key) and str not in _types(key)
        if is_list and isinstance(value, str | int | float):
            value = [value]
        section, _, name = key.rpartition(".")
        (tree.setdefault(section, {}) if section else tree)[name] = value
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        raise _explain(error) from None


def _over(below: Settings, above: Settings) -> Settings:
    """A batch that is given in rows replaces one of whole windows."""
    replaced = {"training.batch_windows": None} if "training.batch_size" in above else {}
    return below | replaced | above


def changed(config: Config, settings: Mapping[str, Any]) -> Config:
    return from_settings(_over(settings_of(config), flatten(settings)))


def parse_assignments(assignments: Iterable[str]) -> Settings:
    """Read `section.key=value` flags. Values are YAML, except that text stays as typed."""
    settings: Settings = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise DistdiffError(f"--set takes section.key=value, not {assignment!r}.")
        check_key(key)
        try:
            value = yaml.safe_load(text)
        except yaml.YAMLError:
            value = text
        listed = isinstance(value, list) and _takes_list(key)
        is_text = str in _types(key) and value is not None and not listed
        settings[key] = text if is_text or isinstance(value, dict) else value
    return settings


def read_settings(path: Path) -> Settings:
    """A file that states no version was written by hand, and overrides today's defaults."""
    settings = flatten(read_yaml(path))
    version = settings.pop("format_version", FORMAT_VERSIONS["config"])
    check_version("config", version, path)
    return migrated(settings, version)


def stored_config(tree: Mapping[str, Any], version: int) -> Config:
    """The config inside a model, checkpoint or search of that format version."""
    return from_settings(migrated(flatten(tree), version))


def _preset_settings(chosen: Config) -> Settings:
    if chosen.preset == "default":
        return {}
    settings = read_settings(shipped(f"configs/{chosen.preset}.yaml"))
    own = shipped(f"configs/{chosen.preset}/{chosen.data.dataset}.yaml")
    if own.is_file():
        by_horizon = {int(horizon): entry for horizon, entry in read_yaml(own).items()}
        nearest = min(by_horizon, key=lambda horizon: abs(horizon - chosen.data.horizon))
        settings |= flatten(by_horizon[nearest])
    return settings


def build_config(*layers: Mapping[str, Any]) -> Config:
    """The preset that the layers name, overridden by each layer in turn."""
    given: Settings = {}
    for layer in map(flatten, layers):
        if any(layer.get(key) for key in SOURCE_KEYS):  # a new source replaces either old one
            given |= dict.fromkeys(SOURCE_KEYS)
        given = _over(given, layer)
    if given.get("data.dataset"):
        given["data.dataset"] = dataset_name(str(given["data.dataset"]))
    if given.get("data.path"):
        given["data.path"] = str(Path(given["data.path"]).expanduser().absolute())
    choosing = ("preset", "data.dataset", "data.horizon")
    chosen = from_settings({key: given[key] for key in choosing if key in given})
    protocol = benchmark_protocol(chosen.data.dataset)
    return from_settings(_preset_settings(chosen) | protocol | given)


def differences(old: Config, new: Config, ignore: tuple[str, ...] = ()) -> list[str]:
    """Describe each setting that differs, except under the ignored prefixes."""
    before, after = settings_of(old), settings_of(new)
    return [
        f"{key} was {before[key]!r} and is now {after[key]!r}"
        for key in KEYS
        if before[key] != after[key] and not key.startswith(ignore)
    ]


def dump_config(config: Config) -> str:
    tree = {"format_version": FORMAT_VERSIONS["config"], **config.model_dump(mode="json")}
    return yaml.safe_dump(tree, sort_keys=False, allow_unicode=True)


def source_name(config: Config) -> str:
    """The data's name, safe as part of a file name."""
    if not config.data.path:
        return config.data.dataset or "data"
    stem = Path(Path(config.data.path).name.removesuffix(".gz")).stem
    return re.sub(r"[^\w.-]+", "_", stem).strip(".-")[:60] or "data"
