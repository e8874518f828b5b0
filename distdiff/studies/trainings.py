"""The runs behind the studies. A config names its folder, so all studies share them."""

import hashlib
import json
from pathlib import Path

from distdiff.config import Config, changed
from distdiff.config.loading import settings_of, source_name
from distdiff.config.migrations import migrated
from distdiff.forecasting.stored import RECORD
from distdiff.runtime.ranks import Ranks
from distdiff.training.folder import FREE_ON_RESUME, SCORING
from distdiff.training.run import Watcher, train_run


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:10]


def run_folder(runs: Path, config: Config) -> Path:
    settings = settings_of(config)
    # A later setting is left out at its old value, so that runs of format 1 keep their folders.
    old = migrated({}, 1)
    binding = {
        key: value
        for key, value in settings.items()
        if not key.startswith(FREE_ON_RESUME) and (key, value) not in old.items()
    }
    label = f"{source_name(config)}_{config.data.horizon}_{config.preset}"
    return runs / f"{label}_{digest([binding, config.data.path])}"


def is_trained(folder: Path) -> bool:
    return (folder / RECORD).is_file()


def train(config: Config, folder: Path) -> None:
    """Finish the run, from its checkpoint if it has one. The test split is left alone."""
    if not is_trained(folder):
        plain = changed(config, {key: settings_of(Config())[key] for key in SCORING})
        ranks = Ranks(config.runtime)
        train_run(plain, folder, ranks, Watcher(), resume=folder.exists(), score=False)
