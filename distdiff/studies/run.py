"""Run a study: train what is missing, measure what is not cached, and write the result files."""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from distdiff.config import Config, build_config
from distdiff.config.loading import resolved, settings_of
from distdiff.display.tables import quoting_for, spreadsheet_safe
from distdiff.errors import DistdiffWarning
from distdiff.evaluation.held_out import held_out
from distdiff.evaluation.scoring import scoring_stride
from distdiff.forecasting.alignment import build_dataset
from distdiff.forecasting.stored import load_model
from distdiff.runtime.ranks import Ranks
from distdiff.sources import load_panel
from distdiff.storage import write_atomically, write_json
from distdiff.studies.baselines import score_baseline
from distdiff.studies.held_back import last_horizon, rolling
from distdiff.studies.measures import MEASURES, Subject
from distdiff.studies.spec import Measure, Point, Study
from distdiff.studies.tasks import path_sums, windows
from distdiff.studies.trainings import digest, is_trained, run_folder, train
from distdiff.training.folder import FREE_ON_RESUME

Job = Callable[[], None]
Executor = Callable[
    [str, Sequence[Job], bool], None
]  # (label, jobs, whether several may run at once)
Records = list[dict[str, Any]]
HELD_BACK = {measure.__name__: measure for measure in (last_horizon, rolling, windows, path_sums)}
"""The measures of `files` and `methods`."""


def _as_scored(scoring: Config, trained: Config, model: Config) -> Config:
    """The model's config, which holds what its data decided, with a scoring's own settings."""
    before, own = settings_of(trained), settings_of(scoring).items()
    return resolved(model, {k: v for k, v in own if v != before[k] or k.startswith(FREE_ON_RESUME)})


def _measure(name: str, trained: Config, scorings: list[Point], folder: Path) -> Records:
    """Every scoring takes the stride of the dearest, so that they are compared like for like."""
    ranks = Ranks(scorings[0].config.runtime)
    model = load_model(folder, ranks.device).scored
    dataset = held_out(model, scorings[0].config, ranks)
    configs = [_as_scored(config, trained, model.config) for _, config in scorings]
    predictors = [[model.predictor(config)] for config in configs]
    stride = max(
        scoring_stride(dataset.test, one, dataset.season, ranks.device) for one in predictors
    )
    return [
        labels | record
        for (labels, _), config in zip(scorings, configs, strict=True)
        for record in MEASURES[name](Subject(model, folder, dataset, config, stride, ranks))
    ]


def _baseline(name: str, config: Config) -> Records:
    dataset = build_dataset(load_panel(config), config, Ranks(config.runtime).device)
    return [{"model": name} | score_baseline(name, dataset)]


def _store(path: Path, work: Callable[[], Records]) -> None:
    write_json(path, {"records": work()})


def _pieces(study: Study, measure: str, config: Config, runs: Path) -> Iterable[tuple[Path, Job]]:
    """The cache files that hold one model's part of a measure, each with the job that makes it."""
    if measure == "baselines":
        for name in study.baselines:
            path = runs / "baselines" / f"{digest([name, settings_of(config)])}.json"
            yield path, partial(_store, path, partial(_baseline, name, config))
    else:
        folder, scorings = run_folder(runs, config), study.scorings(config)
        key = digest([[labels, settings_of(one)] for labels, one in scorings])
        path = folder / "measures" / f"{measure}-{key}.json"
        yield path, partial(_store, path, partial(_measure, measure, config, scorings, folder))


def _held_back_pieces(study: Study, runs: Path) -> Iterator[tuple[Measure, dict, Path, Job]]:
    """Method by method, so that a later one finds the model that an earlier one fitted."""
    measures = [measure for measure in study.measures if measure in HELD_BACK]
    for measure, (label, method), (name, file) in product(
        measures, study.methods.items(), study.files.items()
    ):
        config = build_config(study.settings, file.settings, method.settings, study.overrides)
        folder = runs / f"{name}_{digest([file.model_dump(), settings_of(config)])}"
        path = folder / "measures" / f"{measure}-{digest(method.model_dump())}.json"
        work = partial(_listed, HELD_BACK[measure], file, method, config, folder)
        labels = {"method": label, "dataset": name, "seed": config.training.seed}
        yield measure, labels, path, partial(_store, path, work)


def _listed(measure: Callable[..., dict[str, Any]], *arguments: Any) -> Records:
    with warnings.catch_warnings(action="ignore", category=DistdiffWarning):
        return [measure(*arguments)]


def run_study(study: Study, runs: Path, out: Path, execute: Executor) -> None:
    """Leaves a CSV file per measure in `out`."""
    runs, models = runs.absolute(), study.models()
    if set(study.measures) & set(MEASURES):
        folders = {run_folder(runs, config): config for _, config in models}
        jobs = [
            partial(train, c, folder) for folder, c in folders.items() if not is_trained(folder)
        ]
        execute("Training", jobs, True)
    pieces = [
        (measure, labels, path, job)
        for measure in study.measures
        if measure not in HELD_BACK
        for labels, config in models
        for path, job in _pieces(study, measure, config, runs)
    ]
    pieces += _held_back_pieces(study, runs)
    execute("Measuring", [job for *_, path, job in pieces if not path.exists()], not study.alone)
    records: dict[Measure, Records] = {measure: [] for measure in study.measures}
    for measure, labels, path, _ in pieces:
        named = labels | {"dataset": spreadsheet_safe(labels["dataset"])}
        records[measure] += [named | record for record in json.loads(path.read_bytes())["records"]]
    for measure, rows in records.items():
        quoting = quoting_for(
            cell for row in rows for cell in row.values() if isinstance(cell, str)
        )
        text = pd.DataFrame(rows).to_csv(index=False, float_format="%.5g", quoting=quoting)
        write_atomically(out / f"{measure}.csv", text)
