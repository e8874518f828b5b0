"""What a study can measure on a trained model. Each measure yields the rows of a CSV file."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

import pandas as pd
import torch

from distdiff.calibration.tracking import Tracker
from distdiff.config import Config, resolved
from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.diffusion.drift import run_pilot
from distdiff.diffusion.grid import FULL
from distdiff.diffusion.pilot_result import DRIFTS, PilotResult
from distdiff.evaluation.joint import joint_scores
from distdiff.evaluation.metrics import INTERVAL_LEVELS, SCORES, averages, total
from distdiff.evaluation.scoring import MODEL, score_rows, scored_batches, warn_if_few
from distdiff.forecasting.model_files import HISTORY
from distdiff.forecasting.samplers import Predictor
from distdiff.forecasting.trained import TrainedModel
from distdiff.methods.base import Draw
from distdiff.runtime.journal import Journal
from distdiff.runtime.keyed import derive, normal
from distdiff.runtime.ranks import Ranks
from distdiff.training.plan import Plan

Records = Iterator[dict[str, Any]]
_CURVE_WINDOWS, _CURVE_SERIES, _TIMED_WINDOWS = 48, 8, 2
_GAINS = ("gain", "noise", "drift", "drift_low", "drift_high", "control_gain")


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

    def new_t_delta(self) -> int:
        """From a pilot like training's, whose grid or score may have been another."""
        inference = self.model.ensemble.first.inference(self.config)
        return (
            Plan.of(inference, self.dataset.train)
            .pilot.run(inference, self.dataset, self.ranks)
            .t_delta
        )

    def on_test_windows(self) -> PilotResult:
        """The errors of a pilot there. It compares with the stop that validation data chose."""
        config, windows = self.config, self.dataset.test
        config = resolved(config, {"evaluation.stop": config.evaluation.stop or self.new_t_delta()})
        rows = windows.across(windows.strided(self.stride).windows, _CURVE_SERIES)
        inference, samples = self.model.ensemble.first.inference(config), config.evaluation.samples
        return run_pilot(inference, windows, rows, samples, self.ranks, oracle=False)

    @property
    def history(self) -> pd.DataFrame:
        return pd.read_csv(self.folder / HISTORY)


def _with_corrected_mse(predictor: Predictor, windows: Windows, ranks: Ranks) -> dict[str, float]:
    """The scores, and for independent samples the MSE that infinitely many of them would have."""
    sums = torch.zeros(2 + len(SCORES), dtype=torch.float64, device=windows.device)
    for batch, forecast, terms in scored_batches(
        predictor, {}, windows, ranks.shard(torch.arange(len(windows)))
    ):
        variance = forecast.samples.var(-1, correction=0)[~batch.target.isnan()].sum()
        sums += torch.cat([total(terms[MODEL]), variance[None]])
    found, samples = averages(sums := ranks.sum(sums)), predictor.samples
    if predictor.sampler != "calibrated" and samples > 1 and not predictor.config.evaluation.paired:
        found["corrected_mse"] = found["mse"] - float(sums[-1] / sums[0]) / (samples - 1)
    return found


def scores(subject: Subject) -> Records:
    """Test scores, after a new pilot."""
    dataset, predictor, network = subject.dataset, subject.predictor, subject.model.ensemble.first
    started = time.perf_counter()
    t_delta = subject.new_t_delta()
    piloted = time.perf_counter()
    ensemble = predictor.ensemble.replacing(network, replace(network, t_delta=t_delta))
    predictor, windows = replace(predictor, ensemble=ensemble), dataset.test.strided(subject.stride)
    warn_if_few(windows)
    results = _with_corrected_mse(predictor, windows, subject.ranks)
    seconds, grid = time.perf_counter() - piloted, predictor.inference.grid
    stop = FULL if predictor.sampler == "full" else subject.config.evaluation.stop or t_delta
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


def speed(subject: Subject) -> Records:
    """The seconds that one window of all series takes, at best. Nothing else runs meanwhile."""
    predictor, windows = subject.predictor, subject.dataset.test
    rows = windows.across(_TIMED_WINDOWS, len(windows.counts))
    each = (timeit(partial(subject.sums, predictor, windows, one), number=1) for one in rows)
    yield {"forecast_seconds": min(each)}


def validation(subject: Subject) -> Records:
    """Scores to choose a recipe by. Calibration was fitted here, so they flatter it a little."""
    windows = subject.dataset.validation.strided(subject.stride)
    yield averages(subject.sums(subject.predictor, windows, torch.arange(len(windows))))


def sums(subject: Subject) -> Records:
    """How well the paths forecast sums over the series and over the horizon."""
    windows = subject.dataset.test.strided(subject.stride)
    yield from joint_scores(
        subject.predictor, windows, windows.windows, subject.dataset.scaler, subject.ranks
    )


def tracked(subject: Subject) -> Records:
    """Test scores of the fixed model, and of intervals that track their misses."""
    windows = subject.dataset.test.strided(subject.stride)
    for name, tracker in (
        ("fixed", None),
        ("tracked", Tracker(len(windows.counts), windows.horizon)),
    ):
        predictor = replace(subject.predictor, tracker=tracker)
        terms = subject.sums(predictor, windows, windows.by_time()[0])
        yield {"intervals": name} | averages(terms)


def drift(subject: Subject) -> Records:
    """On test windows, the gain from stopping at t_δ and its parts, as shares of the full MSE."""
    found = (pilot := subject.on_test_windows()).findings()
    found["steps_saved"] = 1 - (pilot.at_stop + 1) / len(pilot.grid)
    shares = {name: found[name] / found["mse_full"] for name in _GAINS}
    yield found | shares | {"t_delta": found["stop"], "drifts": int(found["verdict"] == DRIFTS)}


@torch.no_grad()
def by_step(subject: Subject) -> Records:
    """At each grid step: the signal, the training loss, and the test error if sampling stops."""
    config, windows, inference = subject.config, subject.dataset.test, subject.predictor.inference
    batch = windows.gather(windows.across(_CURVE_WINDOWS, _CURVE_SERIES).flatten())
    method, condition = inference.method, inference.condition(batch)
    for errors in pd.DataFrame(subject.on_test_windows().by_step()).to_dict("records"):
        t = errors["t"]
        noise = normal(batch.key, derive(config.evaluation.seed, "loss", t), windows.horizon)
        level = method.process.level(step := torch.full_like(batch.key, t))
        draw = Draw(level, noise[:, None], step < 0, batch.key)
        loss = next(iter(method.losses(batch, condition, draw, method.stage).values()))
        yield {
            "t": t,
            "t_delta": subject.model.t_delta,
            "signal": inference.grid.levels[t].alpha,
            "loss": float(loss.mean()),
        } | errors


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
    for measure in (scores, speed, validation, sums, tracked, drift, by_step, history, fans)
}
