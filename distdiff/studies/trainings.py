"""The runs behind the studies. A config names its folder, so all studies share them."""

import hashlib
import json
from pathlib import Path

from distdiff.config import Config, changed
from distdiff.config.loading import settings_of, source_name
from distdiff.fitting.run import train_run
from distdiff.forecasting.model_files import holds_model
from distdiff.registry.choice import left_to_the_recipe
from distdiff.runtime.ranks import Ranks
from distdiff.training.folder import FREE_ON_RESUME, SCORING


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:10]


def run_folder(runs: Path, config: Config) -> Path:
    binding = {k: v for k, v in settings_of(config).items() if not k.startswith(FREE_ON_RESUME)}
    binding |= dict.fromkeys(left_to_the_recipe(config)) | {"reading": config.reading.model_dump()}
    label = f"{source_name(config)}_{config.data.horizon}_{config.preset}"
    return runs / f"{label}_{digest([binding, config.data.path])}"


def is_trained(folder: Path) -> bool:
    return holds_model(folder)


def train(config: Config, folder: Path) -> None:
    """Finish the run, from its checkpoint if it has one. The test split is left alone."""
    if not is_trained(folder):
        plain = changed(config, {key: settings_of(Config())[key] for key in SCORING})
        ranks = Ranks(config.runtime)
        train_run(plain, folder, ranks, resume=folder.exists(), score=False)
