"""What a study can measure on a trained model. Each measure yields the rows of a CSV file."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from distdiff.calibration.tracking import Tracker
from distdiff.config import Config
from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.diffusion.drift import run_pilot
from distdiff.diffusion.grid import FULL
from distdiff.evaluation.joint import joint_scores
from distdiff.evaluation.metrics import INTERVAL_LEVELS, averages
from distdiff.evaluation.scoring import MODEL, score_rows, warn_if_few
from distdiff.forecasting.samplers import Predictor
from distdiff.forecasting.trained import TrainedModel
from distdiff.methods.base import Draw
from distdiff.runtime.journal import Journal
from distdiff.runtime.keyed import derive, normal
from distdiff.runtime.ranks import Ranks
from distdiff.training.folder import HISTORY
from distdiff.training.plan import Plan

Records = Iterator[dict[str, Any]]
_CURVE_WINDOWS, _CURVE_SERIES = 48, 8


@dataclass(frozen=True)
class Subject:
    """A trained model under the settings of one measurement."""

    model: TrainedModel
    folder: Path
    dataset: Dataset
    config: Config
    stride: int
    ranks: Ranks

    @property
    def predictor(self) -> Predictor:
        return self.model.predictor(self.config).as_scored

    def sums(self, predictor: Predictor, windows: Windows, rows: torch.Tensor) -> torch.Tensor:
        return score_rows(predictor, {}, windows, rows, Journal(self.ranks))[MODEL]

    @property
    def history(self) -> pd.DataFrame:
        return pd.read_csv(self.folder / HISTORY)


def scores(subject: Subject) -> Records:
    """Test scores, after a new pilot: the grid or the pilot's score may differ from training's."""
    dataset, predictor, network = subject.dataset, subject.predictor, subject.model.ensemble.first
    inference, plan = predictor.inference, Plan.of(predictor.inference, dataset.train)
    started = time.perf_counter()
    t_delta = plan.pilot(inference, dataset, subject.ranks).t_delta
    piloted = time.perf_counter()
    ensemble = predictor.ensemble.replacing(network, replace(network, t_delta=t_delta))
    predictor, windows = replace(predictor, ensemble=ensemble), dataset.test.strided(subject.stride)
    warn_if_few(windows)
    results = averages(subject.sums(predictor, windows, torch.arange(len(windows))))
    seconds, grid = time.perf_counter() - piloted, inference.grid
    stop = FULL if predictor.sampler == "full" else t_delta
    yield results | {
        "t_delta": t_delta,
        "steps_saved": 1 - len(grid.down_to(stop, skip=False)) / len(grid.steps),
        "network_calls": predictor.calls,
        "seconds": seconds,
        "seconds_per_window": seconds / windows.windows,
        "pilot_seconds": piloted - started,
        "windows": windows.windows,
        "stride": windows.stride,
        "samples": predictor.samples,
        "training_steps": int(subject.history["step"].iloc[-1]),
    }


def validation(subject: Subject) -> Records:
    """Scores to choose a recipe by. Calibration was fitted here, so they flatter it a little."""
    windows = subject.dataset.validation.strided(subject.stride)
    yield averages(subject.sums(subject.predictor, windows, torch.arange(len(windows))))


def sums(subject: Subject) -> Records:
    """How well the paths forecast sums over the series and over the horizon."""
    windows = subject.dataset.test.strided(subject.stride)
    yield from joint_scores(subject.predictor, windows, windows.windows)


def tracked(subject: Subject) -> Records:
    """Test scores of the fixed model, and of intervals that track their misses."""
    windows = subject.dataset.test.strided(subject.stride)
    for name, tracker in (("fixed", None), ("tracked", Tracker(windows.horizon))):
        predictor = replace(subject.predictor, tracker=tracker)
        terms = subject.sums(predictor, windows, windows.by_time()[0])
        yield {"intervals": name} | averages(terms)


@torch.no_grad()
def by_step(subject: Subject) -> Records:
    """At each grid step: the signal, the training loss, and the test error if sampling stops."""
    config, windows, inference = subject.config, subject.dataset.test, subject.predictor.inference
    rows = windows.across(_CURVE_WINDOWS, _CURVE_SERIES)
    curve = run_pilot(
        inference, windows, rows, config.evaluation.samples, subject.ranks, oracle=True
    )
    batch, method = windows.gather(rows.flatten()), inference.method
    condition = method.conditioned(batch.history)
    for t, error, candidate in zip(curve.grid, curve.errors, curve.sample_errors, strict=True):
        noise = normal(batch.key, derive(config.evaluation.seed, "loss", t), windows.horizon)
        level = method.process.level(step := torch.full_like(batch.key, t))
        draw = Draw(level, noise[:, None], step < 0, batch.key)
        loss = next(iter(method.losses(batch, condition, draw, method.stage).values()))
        yield {
            "t": t,
            "t_delta": subject.model.t_delta,
            "signal": inference.grid.levels[t].alpha,
            "loss": float(loss.mean()),
            "mse": float(error),
            "candidate_mse": float(candidate),
        }


def history(subject: Subject) -> Records:
    """Each epoch's error on the pilot's windows, where the sampler stops."""
    stop = "full" if subject.config.evaluation.sampler == "full" else "early"
    for epoch in subject.history.dropna(subset="t_delta").to_dict("records"):
        yield {"epoch": epoch["epoch"], "pilot_mse": epoch[f"pilot_mse_{stop}"]}


def fans(subject: Subject) -> Records:
    """The forecast of the first series in the middle of the test split."""
    windows = subject.dataset.test
    batch = windows.gather(windows.across(1, 1)[0])
    forecast = subject.predictor.forecast(batch, INTERVAL_LEVELS)
    leads = zip(
        *(p[0].tolist() for p in (batch.target, forecast.mean, forecast.quantiles)), strict=True
    )
    for lead, (truth, mean, quantiles) in enumerate(leads, 1):
        low, high = quantiles[0], quantiles[-1]
        record = {"lead": lead, "truth": truth, "mean": mean}
        record |= dict(zip(map(str, INTERVAL_LEVELS), quantiles, strict=True))
        yield record | {"width_90": high - low, "coverage_90": float(low <= truth <= high)}


MEASURES: dict[str, Callable[[Subject], Records]] = {
    measure.__name__: measure
    for measure in (scores, validation, sums, tracked, by_step, history, fans)
}
