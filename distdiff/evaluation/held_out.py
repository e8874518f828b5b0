"""Score a trained model on the test split, shared among the ranks."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch

from distdiff.config import Config, changed
from distdiff.data.dataset import Dataset
from distdiff.data.panel import Panel
from distdiff.data.windows import Windows
from distdiff.errors import DistdiffError, option, warn
from distdiff.evaluation.joint import PATH_SCORES, joint_scores
from distdiff.evaluation.metrics import averages
from distdiff.evaluation.raw import save_samples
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
from distdiff.forecasting.samplers import PAPER_SAMPLES, Predictor
from distdiff.forecasting.stored import load_model
from distdiff.forecasting.trained import TrainedModel
from distdiff.registry.combinations import with_sampling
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
    run = Opened(model, dataset, config)
    settings, predictor, test = config.evaluation, run.predictor, run.test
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
        **({"stop": settings.stop} if settings.stop else {}),
        "device": test.device.type,
        "precision": predictor.inference.precision,
        "world_size": journal.ranks.size,
        "data_verified": dataset.panel.verified,
        "baselines": {name: averages(sums[name]) for name in baselines},
    }


def data_of(model: TrainedModel, config: Config, ranks: Ranks) -> Panel:
    """The data that `config` names. Only the main rank needs the file."""
    path = config.data.path
    return ranks.patiently_from_main(
        lambda: model.read(path, config.reading) if path else load_panel(config)
    )


def held_out(model: TrainedModel, config: Config, ranks: Ranks) -> Dataset:
    """The splits that the model was trained with, from the data that `config` names."""
    if not model.fingerprint:
        raise DistdiffError("This model has learnt from all its data, so it has no test split.")
    if (panel := data_of(model, config, ranks)).fingerprint != model.fingerprint:
        raise DistdiffError(
            f"The data in {config.data.path or config.data.dataset} has changed since training, "
            "so its test split is no longer the one held out. Give the original with --data, or "
            "score newer data with Forecaster.backtest."
        )
    return build_dataset(panel, model.config, ranks.device)


class Opened(NamedTuple):
    """A stored model as it was before it saw its test split, under the user's settings."""

    model: TrainedModel
    dataset: Dataset
    config: Config

    @property
    def predictor(self) -> Predictor:
        return self.model.predictor(self.config).as_scored

    @property
    def test(self) -> Windows:
        if not len(self.dataset.test):
            raise DistdiffError(
                "There is no test split: data.test_fraction or data.borders leaves none."
            )
        return self.dataset.test.with_context(self.model.context_for(self.dataset.panel))


def open_for_scoring(path: Path, settings: Mapping[str, Any], ranks: Ranks) -> Opened:
    model = load_model(path, ranks.device, ranks).scored
    if not model.fitted:
        raise DistdiffError(
            f"{path} holds a prior, which has no test split. Backtest it on a file."
        )
    config = with_sampling(model.config, settings)
    if config.evaluation.stop and "early" not in (
        config.evaluation.sampler,
        config.evaluation.mean,
    ):
        warn(f"evaluation.stop has no effect without {option('evaluation.sampler', 'early')}.")
    return Opened(model, held_out(model, config, ranks), config)


def score_stored(
    run: Opened, ranks: Ranks, progress: Progress, joint: bool, save: Path | None, trajectory: bool
) -> dict[str, Any]:
    """What `evaluate` does. The paths that it scores and saves are those of the other scores."""
    if trajectory and run.config.evaluation.sampler != "calibrated":
        # The samples then lie on the saved trajectories, which skip no step of pure noise.
        run = run._replace(config=changed(run.config, {"diffusion.signal_floor": 0}))
    if joint or save:  # paths cost more than quantiles
        sampled = [run.predictor.under(sampler="full")]
        stride = scoring_stride(run.test, sampled, run.dataset.season, ranks.device)
        run = run._replace(config=changed(run.config, {"evaluation.stride": stride}))
    metrics = score_test_split(*run, Journal(ranks), progress)
    windows, predictor = run.test.strided(metrics["stride"]), run.predictor
    if joint:
        sums = joint_scores(predictor, windows, windows.windows, run.dataset.scaler, ranks)
        metrics["paths"] = {name: sums[0][name] for name in PATH_SCORES}
    if save:
        save_samples(predictor, run.dataset, windows, save, ranks, progress, trajectory=trajectory)
    return metrics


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
