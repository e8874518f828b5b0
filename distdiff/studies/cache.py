"""Where studies keep their runs and measurements.

A name holds a hash of all that a result depends on: the settings, the data, any prior of the
user's own, and the code. So all studies share their runs, and none is served a stale one.
"""

import hashlib
import json
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from distdiff.config import Config
from distdiff.config.files import shipped
from distdiff.config.loading import SOURCE_KEYS, settings_of, source_name
from distdiff.methods.plugins import plugin_modules
from distdiff.methods.registry import KINDS
from distdiff.model.files import WEIGHTS
from distdiff.model.resolve import left_to_the_recipe, member_configs, own_priors
from distdiff.sources import load_panel
from distdiff.training.folder import FREE_ON_RESUME


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:10]


def digest_of_files(paths: Iterable[Path]) -> str:
    """Hash the files' contents, wherever they lie.

    One that is missing is reported where it is read.
    """
    return digest(sorted(hashlib.sha256(p.read_bytes()).hexdigest() for p in paths if p.is_file()))


def chosen_settings(config: Config) -> dict[str, object]:
    """Keep the settings that differ from the schema's, so that a new setting renames nothing."""
    defaults = settings_of(Config())
    return {k: v for k, v in settings_of(config).items() if (k, v) not in defaults.items()}


@cache
def _own_code() -> str:
    package = Path(__file__).parents[1]
    return digest_of_files([*package.rglob("*.py"), *shipped("priors").rglob(WEIGHTS)])


def _uses_plugins(config: Config) -> bool:
    each = map(settings_of, (config, *member_configs(config)))
    return any(own[table.setting] in table.plugged_in for own in each for table in KINDS.values())


class Cache:
    def __init__(self, root: Path, *, reuse: bool = False) -> None:
        """With `reuse`, a model that other code trained counts too. It is still measured anew."""
        self.root, self.reuse = root.absolute(), reuse
        files = (vars(module).get("__file__") for module in plugin_modules())
        self._plugins = digest_of_files(map(Path, filter(None, files)))
        self._fingerprints: dict[str, str] = {}
        self.outdated: set[Path] = set()
        """Folders that hold what was asked for, but from other code."""

    def code(self, config: Config) -> str:
        return digest([_own_code(), _uses_plugins(config) and self._plugins])

    def data(self, config: Config) -> str:
        settings = settings_of(config)
        source = digest([config.reading.model_dump(), *map(settings.get, SOURCE_KEYS)])
        if source not in self._fingerprints:
            self._fingerprints[source] = load_panel(config).fingerprint
        return self._fingerprints[source]

    def folder(self, label: str, inputs: object, config: Config) -> Path:
        priors = digest_of_files(Path(prior, WEIGHTS) for prior in own_priors(config))
        stem = f"{label}_{digest([inputs, priors])}_"
        folder = self.root / f"{stem}{self.code(config)}"
        others = [path for path in self.root.glob("*") if path.name.startswith(stem)]
        if folder.exists() or not others:
            return folder
        newest = max(others, key=lambda path: path.stat().st_mtime)
        self.outdated.add(newest)
        return newest if self.reuse else folder

    def run_folder(self, config: Config) -> Path:
        settings = chosen_settings(config).items()
        binding = {k: v for k, v in settings if not k.startswith(FREE_ON_RESUME)}
        label = f"{source_name(config)}_{config.data.horizon}_{config.preset}"
        # The same value counts for more if the user asked for it, since no recipe then changes it.
        asked = sorted(
            set(left_to_the_recipe(config.model_copy(update={"asked": {}}))) & {*config.asked}
        )
        return self.folder(label, [binding, asked, self.data(config)], config)

    def measure(self, folder: Path, name: str, inputs: object, config: Config) -> Path:
        return folder / "measures" / f"{name}-{digest([inputs, self.code(config)])}.json"
