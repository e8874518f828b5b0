"""Score a trained model on the test split, shared among the ranks."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from distdiff.calibration.simple import LinearMap
from distdiff.config import Config, changed
from distdiff.data.dataset import Dataset
from distdiff.data.sources import load_panel
from distdiff.data.windows import coprime_stride
from distdiff.errors import DistdiffError
from distdiff.evaluation.baselines import simple_baselines
from distdiff.evaluation.metrics import averages
from distdiff.evaluation.scoring import MODEL, OnProgress, score_sums, within_budget
from distdiff.forecasting.stored import load_model
from distdiff.forecasting.trained import TrainedModel
from distdiff.runtime.ranks import Ranks

_PAPER_SAMPLES = 30  # of its point forecasts


def score_test_split(
    model: TrainedModel,
    dataset: Dataset,
    config: Config,
    ranks: Ranks,
    progress: OnProgress | None = None,
) -> dict[str, Any]:
    """The record that `metrics.json` and `evaluate --json` hold."""
    if not len(dataset.test):
        raise DistdiffError("There is no test split to score: data.test_fraction is 0.")
    settings, season = config.evaluation, dataset.panel.calendar.season
    predictor = replace(model.predictor(config), one_point=True)
    windows = within_budget(dataset.test, predictor, settings, season)
    rows = ranks.shard(torch.arange(len(windows)))
    linear = model.calibration.centre.linear
    baselines = simple_baselines(
        dataset.train, season, linear or LinearMap.of(dataset.train, ranks)
    )
    sums = score_sums(predictor, baselines, windows, rows, settings, progress)
    sums = {name: ranks.sum(part) for name, part in sums.items()}
    if not sums[MODEL][0]:
        raise DistdiffError(
            f"The test windows at stride {windows.stride} hold only missing values. The model is "
            "saved; lower --stride or raise data.test_fraction to score it."
        )
    return {
        **averages(sums[MODEL]),
        "windows": windows.windows,
        "values": int(sums[MODEL][0]),
        "stride": windows.stride,
        "samples": settings.samples,
        "sampler": settings.sampler,
        "t_delta": model.t_delta,
        "world_size": ranks.size,
        "data_verified": dataset.panel.verified,
        "baselines": {name: averages(sums[name]) for name in baselines},
    }


def held_out(model: TrainedModel, config: Config, ranks: Ranks) -> Dataset:
    """The splits that the model was trained with, from the data that `config` names."""
    if not model.fingerprint:
        raise DistdiffError("This model has learnt from all its data, so it has no test split.")
    panel = ranks.from_main(lambda: load_panel(config))
    if panel.fingerprint != model.fingerprint:
        raise DistdiffError(
            f"The data in {config.data.path or config.data.dataset} has changed since training, "
            "so its test split is no longer the one held out. Give the original with --data, or "
            "score newer data with Forecaster.backtest."
        )
    return Dataset.of(panel, model.config, ranks.device)


def score_saved_model(
    path: Path, settings: Mapping[str, Any], ranks: Ranks, progress: OnProgress | None = None
) -> dict[str, Any]:
    model = ranks.from_main(lambda: load_model(path, torch.device("cpu")).scored)
    if model.is_prior:
        raise DistdiffError(
            f"{path} holds a prior, which has no test split. Backtest it on a file."
        )
    model.network.to(ranks.device)
    config = changed(model.config, settings)
    dataset = held_out(model, config, ranks)
    return score_test_split(model, dataset, config, ranks, progress)


def compare_stopping(
    model: TrainedModel, dataset: Dataset, config: Config, ranks: Ranks, progress: OnProgress
) -> dict[str, dict[str, Any]]:
    """The paper's comparison, on the same windows: stopped at t_δ, and the full process."""
    settings, season = config.evaluation, dataset.panel.calendar.season
    predictor, samples = model.predictor(config), min(settings.samples, _PAPER_SAMPLES)
    rows = len(within_budget(dataset.test, predictor, settings, season))
    spent = rows * predictor.flops_per_row(settings.sampler, settings.samples)
    left = max(settings.teraflops * 1e12 - spent, settings.teraflops * 1e11)
    cost = len(dataset.test) * sum(predictor.flops_per_row(s, samples) for s in ("early", "full"))
    shared = {"samples": samples, "stride": coprime_stride(cost / left, season)}
    return {
        sampler: score_test_split(
            model,
            dataset,
            changed(config, {"evaluation": shared | {"sampler": sampler}}),
            ranks,
            progress,
        )
        for sampler in ("early", "full")
    }
