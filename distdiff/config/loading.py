"""Layer settings into a `Config`: the schema, a preset, a family's recipe, and the user's own."""

import re
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_origin

import yaml
from pydantic import ValidationError
from pydantic.fields import FieldInfo

from distdiff.config.catalogue import (
    SHIPPED_PRIOR,
    benchmark_protocol,
    benchmarks,
    data_folder,
    dataset_name,
)
from distdiff.config.files import read_yaml, shipped
from distdiff.config.schema import Config
from distdiff.errors import DistdiffError, unknown
from distdiff.migrations import migrate, stamp
from distdiff.settings import Settings, flatten, nest

SOURCE_KEYS = ("data.dataset", "data.path")
OPTIONS = "model.options."


def settings_of(config: Config, beside: Iterable[str] | None = None) -> Settings:
    """All of them, or those of the sections that the keys `beside` lie in."""
    sections = None if beside is None else {key.partition(".")[0] for key in beside}
    return flatten(config.model_dump(mode="json", include=sections, exclude={"asked"}))


_USUAL = Config()
KEYS = tuple(settings_of(_USUAL))


@cache
def check_key(key: str) -> None:
    if key in KEYS or re.fullmatch(rf"{OPTIONS}\w+", key):
        return
    section, _, name = key.rpartition(".")
    same_name = [known for known in KEYS if known.endswith(f".{name}")]
    same_section = [known for known in KEYS if known.startswith(f"{section or name}.")]
    raise unknown("config key", key, same_name or same_section or KEYS)


def field_of(key: str) -> FieldInfo:
    section, _, name = key.rpartition(".")
    return type(getattr(Config(), section, Config())).model_fields[name]


@cache
def _types(key: str) -> tuple[Any, ...]:
    """The alternatives that a field's annotation allows."""
    annotation = field_of(key).annotation if key in KEYS else Any
    return (annotation, *get_args(annotation))


@cache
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


def stored_config(tree: Mapping[str, Any]) -> Config:
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        raise _explain(error) from None


def _from_settings(
    settings: Settings, asked: Settings, newly_asked: Collection[str] = (), base: Config = _USUAL
) -> Config:
    """The sections that the settings do not name are those of `base`."""
    for key, value in settings.items():
        check_key(key)
        if isinstance(value, str | int | float) and _takes_list(key) and str not in _types(key):
            settings[key] = [value]
    config = stored_config(dict(base) | nest(settings))
    checked = settings_of(config, newly_asked) if newly_asked else {}
    return config.model_copy(update={"asked": asked | {key: checked[key] for key in newly_asked}})


def _without_foreign_options(below: Settings, above: Settings) -> Settings:
    """Another network has other options."""
    network = below.get("model.network")
    if network and above.get("model.network", network) != network:
        return {key: value for key, value in below.items() if not key.startswith(OPTIONS)}
    return below


def _over(below: Settings, above: Settings) -> Settings:
    """A batch in rows replaces one of whole windows."""
    below = _without_foreign_options(below, above)
    replaced = {"training.batch_windows": None} if "training.batch_size" in above else {}
    return below | replaced | above


def changed(config: Config, settings: Mapping[str, Any]) -> Config:
    """Override a config with more of the user's settings."""
    new = _over({}, _located(flatten(settings)))
    sections = _over(settings_of(config, new), new)
    return _from_settings(sections, _over(config.asked, new), new, config)


def resolved(config: Config, settings: Settings) -> Config:
    """Fill in values that the data decided. What the user asked for is remembered as it was."""
    if not settings:
        return config
    sections = _without_foreign_options(settings_of(config, settings), settings) | settings
    return _from_settings(sections, config.asked, base=config)


def with_recipe(config: Config, recipe: Settings) -> Config:
    """The recipe overrides the preset, but none of the user's settings."""
    return resolved(config, {k: v for k, v in _over({}, recipe).items() if k not in config.asked})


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
    return flatten(migrate("config", read_yaml(path), path))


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


def _located(settings: Settings) -> Settings:
    """Write the folders of the user's own priors as absolute paths, which hold in any process."""
    settings, prior = dict(settings), settings.get("model.prior")
    if isinstance(prior, str | Path) and prior not in ("auto", "none", SHIPPED_PRIOR):
        settings["model.prior"] = str(Path(prior).expanduser().absolute())
    members = settings.get("model.members")
    if isinstance(members, list | tuple) and all(isinstance(one, Mapping) for one in members):
        settings["model.members"] = [_located(flatten(member)) for member in members]
    return settings


def build_config(*layers: Mapping[str, Any]) -> Config:
    """The preset that the user's layers name, overridden by each layer in turn."""
    asked: Settings = {}
    for layer in map(flatten, layers):
        if any(layer.get(key) for key in SOURCE_KEYS):  # a new source replaces either old one
            asked |= dict.fromkeys(SOURCE_KEYS)
        asked = _over(asked, _located(layer))
    if asked.get("data.dataset"):
        asked["data.dataset"] = dataset_name(str(asked["data.dataset"]))
    if asked.get("data.path"):
        asked["data.path"] = str(Path(asked["data.path"]).expanduser().absolute())
    choosing = ("preset", "data.dataset", "data.horizon")
    chosen = _from_settings({key: asked[key] for key in choosing if key in asked}, {})
    protocol = benchmark_protocol(chosen.data.dataset)
    return _from_settings(_preset_settings(chosen) | protocol | asked, {}, asked)


def differences(old: Config, new: Config, ignore: tuple[str, ...] = ()) -> list[str]:
    """Describe each setting that differs, except under the ignored prefixes."""
    before, after = settings_of(old), settings_of(new)
    return [
        f"{key} was {before.get(key)!r} and is now {after.get(key)!r}"
        for key in before | after
        if before.get(key) != after.get(key) and not key.startswith(ignore)
    ]


def dump_config(config: Config) -> str:
    tree = stamp("config", nest(settings_of(config)))
    return yaml.safe_dump(tree, sort_keys=False, allow_unicode=True)


def data_file(config: Config) -> Path | None:
    """The file that a config's data is read from, if it has one."""
    if benchmark := benchmarks().get(config.data.dataset or ""):
        return data_folder() / benchmark.path
    return Path(config.data.path) if config.data.path else None


def source_name(config: Config) -> str:
    """The data's name, safe as part of a file name."""
    if not config.data.path:
        return config.data.dataset or "data"
    stem = Path(Path(config.data.path).name.removesuffix(".gz")).stem
    return re.sub(r"[^\w.-]+", "_", stem).strip(".-")[:60] or "data"
