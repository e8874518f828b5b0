"""Score a trained model on the test split, shared among the ranks."""

from pathlib import Path

from distdiff.config import changed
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
    Scorer,
    scoring_stride,
    silently,
    simple_baselines,
    warn_if_few,
)
from distdiff.migrations import Record
from distdiff.model.alignment import build_dataset
from distdiff.model.combinations import with_sampling
from distdiff.model.model import PAPER_SAMPLES, Model
from distdiff.named import application
from distdiff.runtime.ranks import Ranks
from distdiff.settings import Settings
from distdiff.sources import load_panel


def scored_windows(model: Model, dataset: Dataset) -> Windows:
    """Give all windows of the test split, with the context that the model needs."""
    if not len(dataset.test):
        raise DistdiffError(
            "There is no test split: data.test_fraction or data.borders leaves none."
        )
    return dataset.test.with_context(model.context_for(dataset.panel))


def score_test_split(
    model: Model, dataset: Dataset, ranks: Ranks, progress: Progress = silently
) -> Record:
    """Make the record that `metrics.json` and `evaluate --json` hold."""
    model, test, settings = model.as_scored, scored_windows(model, dataset), model.config.evaluation
    windows = test.strided(scoring_stride(test, [model], dataset.season, test.device))
    baselines = simple_baselines(dataset.train, dataset.season, ranks)
    sums = Scorer(model, windows, ranks, baselines, progress=progress).totals()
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
        "mean": model.config.evaluation.mean,
        "t_delta": model.t_delta,
        **({"stop": settings.stop} if settings.stop else {}),
        "device": test.device.type,
        "precision": model.sampling.precision,
        "world_size": ranks.size,
        "data_verified": dataset.panel.verified,
        "baselines": {name: averages(sums[name]) for name in baselines},
    }


def data_of(model: Model, ranks: Ranks) -> Panel:
    """Read the data that a model's config names. Only the main rank needs the file."""
    if not (path := model.config.data.path):
        return ranks.patiently_from_main(lambda: load_panel(model.config))
    return ranks.patiently_from_main(lambda: application("inputs:read_for")(model, path))


def held_out(model: Model, ranks: Ranks) -> Dataset:
    """Make the splits that a model was trained with."""
    if not model.fingerprint:
        raise DistdiffError("This model has learnt from all its data, so it has no test split.")
    if (panel := data_of(model, ranks)).fingerprint != model.fingerprint:
        raise DistdiffError(
            f"The data in {model.config.data.path or model.config.data.dataset} has changed since "
            "training, so its test split is no longer the one held out. Give the original with "
            "--data, or score newer data with Forecaster.backtest."
        )
    return build_dataset(panel, model.config, ranks.device, model.encoding)


def open_for_scoring(stored: Model, settings: Settings, ranks: Ranks) -> tuple[Model, Dataset]:
    """Take a model as it was before it saw its test split, under the user's settings."""
    if not stored.fitted:
        raise DistdiffError(
            "This run holds a prior, which has no test split. Backtest it on a file."
        )
    model = stored.scored.with_config(with_sampling(stored.scored.config, settings))
    evaluation = model.config.evaluation
    if evaluation.stop and "early" not in (evaluation.sampler, evaluation.mean):
        warn(f"evaluation.stop has no effect without {option('evaluation.sampler', 'early')}.")
    return model, held_out(model, ranks)


def score_stored(
    model: Model,
    dataset: Dataset,
    ranks: Ranks,
    progress: Progress,
    joint: bool,
    save: Path | None,
    trajectory: bool,
) -> Record:
    """Do what `evaluate` does. The paths that it scores and saves are those of the other scores."""
    test = scored_windows(model, dataset)
    if trajectory and model.sampler != "calibrated":
        # The samples then lie on the saved trajectories, which skip no step of pure noise.
        model = model.with_config(changed(model.config, {"diffusion.signal_floor": 0}))
    if joint or save:  # paths cost more than quantiles
        sampled = [model.as_scored.under(sampler="full")]
        model = model.under(stride=scoring_stride(test, sampled, dataset.season, ranks.device))
    metrics = score_test_split(model, dataset, ranks, progress)
    model, windows = model.as_scored, test.strided(metrics["stride"])
    if joint:
        sums = joint_scores(model, windows, ranks)
        metrics["paths"] = {name: sums[0][name] for name in PATH_SCORES}
    if save:
        save_samples(model, dataset.panel, windows, save, ranks, progress, trajectory=trajectory)
    return metrics


def compare_stopping(model: Model, dataset: Dataset, ranks: Ranks, progress: Progress) -> Record:
    """Make the paper's comparison on the same windows: stopped at t_δ, and the full process."""
    model = model.under(samples=min(model.samples, PAPER_SAMPLES), stride=None)
    both = [model.under(sampler=sampler) for sampler in ("early", "full")]
    stride = scoring_stride(dataset.test, both, dataset.season, ranks.device)
    return {
        one.sampler: score_test_split(one.under(stride=stride), dataset, ranks, progress)
        for one in both
    }
