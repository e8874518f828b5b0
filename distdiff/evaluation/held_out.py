"""Score a trained model on the test split, shared among the ranks."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from distdiff.config import Config, changed
from distdiff.data.dataset import Dataset
from distdiff.errors import DistdiffError
from distdiff.evaluation.metrics import averages
from distdiff.evaluation.scoring import (
    MODEL,
    Progress,
    score_rows,
    scoring_stride,
    silently,
    simple_baselines,
    warn_if_few,
)
from distdiff.forecasting.alignment import build_dataset
from distdiff.forecasting.samplers import PAPER_SAMPLES
from distdiff.forecasting.stored import load_model
from distdiff.forecasting.trained import TrainedModel
from distdiff.registry.combinations import check_names
from distdiff.runtime.journal import Journal
from distdiff.runtime.ranks import Ranks
from distdiff.sources import load_panel


def score_test_split(
    model: TrainedModel,
    dataset: Dataset,
    config: Config,
    journal: Journal,
    progress: Progress = silently,
) -> dict[str, Any]:
    """The record that `metrics.json` and `evaluate --json` hold."""
    if not len(dataset.test):
        raise DistdiffError("There is no test split to score: data.test_fraction is 0.")
    settings, predictor = config.evaluation, model.predictor(config).as_scored
    test = dataset.test.with_context(model.context_for(dataset.panel))
    windows = test.strided(scoring_stride(test, [predictor], dataset.season, test.device))
    baselines = simple_baselines(dataset.train, dataset.season, journal)
    sums = score_rows(predictor, baselines, windows, torch.arange(len(windows)), journal, progress)
    if not sums[MODEL][0]:
        raise DistdiffError(
            f"The test windows at stride {windows.stride} hold only missing values. The model is "
            "saved; lower --stride or raise data.test_fraction to score it."
        )
    warn_if_few(windows)
    return {
        **averages(sums[MODEL]),
        "windows": windows.windows,
        "values": int(sums[MODEL][0]),
        "stride": windows.stride,
        "samples": settings.samples,
        "sampler": settings.sampler,
        "mean": predictor.config.evaluation.mean,
        "t_delta": model.t_delta,
        "device": test.device.type,
        "precision": predictor.inference.precision,
        "world_size": journal.ranks.size,
        "data_verified": dataset.panel.verified,
        "baselines": {name: averages(sums[name]) for name in baselines},
    }


def held_out(model: TrainedModel, config: Config, ranks: Ranks) -> Dataset:
    """The splits that the model was trained with, from the data that `config` names."""
    if not model.fingerprint:
        raise DistdiffError("This model has learnt from all its data, so it has no test split.")
    path = config.data.path
    panel = ranks.patiently_from_main(
        lambda: model.read(path, config.reading) if path else load_panel(config)
    )
    if panel.fingerprint != model.fingerprint:
        raise DistdiffError(
            f"The data in {config.data.path or config.data.dataset} has changed since training, "
            "so its test split is no longer the one held out. Give the original with --data, or "
            "score newer data with Forecaster.backtest."
        )
    return build_dataset(panel, model.config, ranks.device)


def score_saved_model(
    path: Path, settings: Mapping[str, Any], ranks: Ranks, progress: Progress = silently
) -> dict[str, Any]:
    model = load_model(path, ranks.device, ranks).scored
    if not model.fitted:
        raise DistdiffError(
            f"{path} holds a prior, which has no test split. Backtest it on a file."
        )
    check_names(config := changed(model.config, settings))
    dataset = held_out(model, config, ranks)
    return score_test_split(model, dataset, config, Journal(ranks), progress)


def compare_stopping(
    model: TrainedModel, dataset: Dataset, config: Config, journal: Journal, progress: Progress
) -> dict[str, dict[str, Any]]:
    """The paper's comparison, on the same windows: stopped at t_δ, and the full process."""
    samples = min(config.evaluation.samples, PAPER_SAMPLES)
    predictor = model.predictor(config).under(samples=samples, stride=None)
    both = [predictor.under(sampler=sampler) for sampler in ("early", "full")]
    stride = scoring_stride(dataset.test, both, dataset.season, dataset.test.device)
    shared = {"samples": samples, "stride": stride}
    return {
        sampler: score_test_split(
            model,
            dataset,
            changed(config, {"evaluation": shared | {"sampler": sampler}}),
            journal,
            progress,
        )
        for sampler in ("early", "full")
    }
