"""Run a study: train what is missing, measure what is not cached, and write the result files."""

import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from distdiff.config import Config, changed
from distdiff.config.catalogue import data_folder
from distdiff.config.loading import resolved, settings_of
from distdiff.display.tables import quoting_for, spreadsheet_safe
from distdiff.errors import DistdiffWarning, counted, warn
from distdiff.evaluation.held_out import held_out
from distdiff.evaluation.scoring import asked_stride, scoring_stride
from distdiff.model.alignment import build_dataset
from distdiff.model.files import holds_model
from distdiff.model.stored import load_model
from distdiff.named import application
from distdiff.runtime.ranks import Ranks
from distdiff.sources import load_panel
from distdiff.storage import write_atomically, write_json
from distdiff.studies.baselines import score_baseline
from distdiff.studies.cache import Cache, chosen_settings, digest_of_files
from distdiff.studies.measures import MEASURES, Subject
from distdiff.studies.spec import BUDGET, Measure, Point, Study
from distdiff.training.folder import FREE_ON_RESUME, SCORING, RunFolder, train_run

Job = Callable[[], None]
Executor = Callable[[str, Sequence[Job], bool], None]  # (label, jobs, whether side by side)
Records = list[dict[str, Any]]
HELD_BACK = ("last_horizon", "rolling", "windows", "path_sums")
"""The measures of `files` and `methods`, which the application takes."""


class Piece(NamedTuple):
    """One model's part of a measure."""

    measure: Measure
    labels: dict[str, Any]
    path: Path
    work: Callable[[], Records]

    def store(self) -> None:
        write_json(self.path, {"records": self.work()})


def _as_scored(scoring: Config, trained: Config, model: Config) -> Config:
    """The model's config, which holds what its data decided, with a scoring's own settings."""
    before, own = settings_of(trained), settings_of(scoring).items()
    return resolved(model, {k: v for k, v in own if v != before[k] or k.startswith(FREE_ON_RESUME)})


def _measure(name: str, trained: Config, scorings: list[Point], folder: Path) -> Records:
    """All models are scored on the same windows, unless the study sets a budget for scoring. Then
    every scoring of one model takes the stride of the dearest."""
    ranks = Ranks(scorings[0].config.runtime)
    model = load_model(folder, ranks.device).scored
    models = [model.with_config(_as_scored(one, trained, model.config)) for _, one in scorings]
    dataset = held_out(models[0], ranks)
    stride = max(
        scoring_stride(dataset.test, [one], dataset.season, ranks.device)
        if one.config.evaluation.teraflops
        else asked_stride(one.config, dataset.test, dataset.season) or 1
        for one in models
    )
    return [
        labels | record
        for (labels, _), one in zip(scorings, models, strict=True)
        for record in MEASURES[name](Subject(one.as_scored, folder, dataset, stride, ranks))
    ]


def _baseline(name: str, config: Config) -> Records:
    dataset = build_dataset(load_panel(config), config, Ranks(config.runtime).device)
    return [{"model": name} | score_baseline(name, dataset)]


def train(config: Config, folder: Path) -> None:
    """Finish the run, from its checkpoint if it has one. The test split is left alone."""
    if not holds_model(folder):
        plain = changed(config, {key: settings_of(Config())[key] for key in SCORING})
        run = RunFolder(folder, Ranks(config.runtime), resume=folder.exists())
        train_run(plain, run, score=False)


def _model_pieces(study: Study, cache: Cache) -> Iterator[Piece]:
    measures = [measure for measure in study.measures if measure in MEASURES]
    for measure, (labels, config) in product(measures, study.models()):
        folder, scorings = cache.run_folder(config), study.scorings(config)
        inputs = [[labels, chosen_settings(one)] for labels, one in scorings]
        path = cache.measure(folder, measure, inputs, config)
        yield Piece(measure, labels, path, partial(_measure, measure, config, scorings, folder))


def _baseline_pieces(study: Study, cache: Cache) -> Iterator[Piece]:
    """Data set by data set, as the models are."""
    names = study.baselines if "baselines" in study.measures else []
    for points in zip(*map(study.models, names), strict=True):
        for name, (labels, config) in zip(names, points, strict=True):
            inputs = [chosen_settings(config), cache.data(config)]
            path = cache.measure(cache.root / "baselines", name, inputs, config)
            yield Piece("baselines", labels, path, partial(_baseline, name, config))


def _held_back_pieces(study: Study, cache: Cache) -> Iterator[Piece]:
    """Method by method, so that a later one finds the model that an earlier one fitted."""
    measures = [measure for measure in study.measures if measure in HELD_BACK]
    for measure, (label, method), (name, file), seed in product(
        measures, study.methods.items(), study.files.items(), study.seeds
    ):
        config = study.config(file.settings, method.settings, seed)
        data = digest_of_files([data_folder() / file.path])
        folder = cache.folder(name, [file.model_dump(), chosen_settings(config), data], config)
        path = cache.measure(folder, measure, method.model_dump(), config)
        work = partial(_listed, application(f"held_back:{measure}"), file, method, config, folder)
        labels = {"method": label, "dataset": name, "seed": config.training.seed}
        yield Piece(measure, labels, path, work)


def _listed(measure: Callable[..., dict[str, Any]], *arguments: Any) -> Records:
    with warnings.catch_warnings(action="ignore", category=DistdiffWarning):
        return [measure(*arguments)]


def run_study(study: Study, cache: Cache, out: Path, execute: Executor) -> None:
    """Leaves a CSV file per measure in `out`."""
    models, trains = study.models(), set(study.measures) & set(MEASURES)
    folders = {cache.run_folder(config): config for _, config in models if trains}
    kinds = _baseline_pieces, _model_pieces, _held_back_pieces
    pieces = [piece for kind in kinds for piece in kind(study, cache)]
    if cache.outdated:
        fate = "kept, as --reuse asks" if cache.reuse else "trained anew; --reuse keeps them"
        warn(f"Other code made {counted(len(cache.outdated), 'run')}. They are {fate}.")
        cache.outdated.clear()
    jobs = [
        partial(train, one, folder) for folder, one in folders.items() if not holds_model(folder)
    ]
    execute("Training", jobs, True)
    missing = [piece for piece in pieces if not piece.path.exists()]
    execute("Measuring", [one.store for one in missing if one.measure != "speed"], not study.alone)
    if timings := [one.store for one in missing if one.measure == "speed"]:
        execute("Timing", timings, False)
    records: dict[Measure, Records] = {measure: [] for measure in study.measures}
    for measure, labels, path, _ in pieces:
        named = labels | {"dataset": spreadsheet_safe(labels["dataset"])}
        records[measure] += [named | record for record in json.loads(path.read_bytes())["records"]]
    for measure, rows in records.items():
        quoting = quoting_for(str(cell) for row in rows for cell in row.values())
        text = pd.DataFrame(rows).to_csv(index=False, float_format="%.5g", quoting=quoting)
        write_atomically(out / f"{measure}.csv", text)
    (out / BUDGET).unlink(missing_ok=True)
    if study.budget.note:
        write_json(out / BUDGET, {"note": study.budget.note})
