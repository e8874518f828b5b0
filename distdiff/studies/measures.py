"""What a study can measure on a trained model. Each measure yields the rows of a CSV file."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from timeit import timeit
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.diffusion.drift import run_pilot
from distdiff.diffusion.grid import FULL
from distdiff.diffusion.pilot_result import DRIFTS, PilotResult
from distdiff.evaluation.joint import joint_scores
from distdiff.evaluation.metrics import INTERVAL_LEVELS, averages, total
from distdiff.evaluation.scoring import MODEL, Scored, Scorer, warn_if_few
from distdiff.methods.base import Draw
from distdiff.model.calibration.tracking import Tracker
from distdiff.model.files import HISTORY
from distdiff.model.model import Model
from distdiff.runtime.keyed import derive, normal
from distdiff.runtime.ranks import Ranks
from distdiff.training.plan import Plan

Records = Iterator[dict[str, Any]]
_CURVE_WINDOWS, _CURVE_SERIES, _TIMED_WINDOWS = 48, 8, 2
_GAINS = ("gain", "noise", "drift", "drift_low", "drift_high", "control_gain")


@dataclass(frozen=True)
class Subject:
    """A trained model under the settings of one measurement."""

    model: Model
    folder: Path
    dataset: Dataset
    stride: int
    ranks: Ranks

    @property
    def test(self) -> Windows:
        return self.dataset.test.strided(self.stride)

    def scores(
        self, model: Model, windows: Windows, rows: Tensor | None = None
    ) -> dict[str, float]:
        return averages(Scorer(model, windows, self.ranks).totals(rows)[MODEL])

    def new_t_delta(self) -> int:
        """Run a pilot like training's, whose grid or score may have been another."""
        network, windows = self.model.networks[0], self.dataset.for_pilot(self.model.config)
        return Plan.of(network, self.dataset.train).pilot.run(network, windows, self.ranks).t_delta

    def on_test_windows(self) -> PilotResult:
        """Take a pilot's errors there. It compares with the stop that validation data chose."""
        model = self.model.under(stop=self.model.config.evaluation.stop or self.new_t_delta())
        windows = self.dataset.test
        rows = windows.across(self.test.windows, _CURVE_SERIES)
        return run_pilot(model.networks[0], windows, rows, model.samples, self.ranks, oracle=False)

    @property
    def history(self) -> pd.DataFrame:
        return pd.read_csv(self.folder / HISTORY)


def _with_variance(scored: Scored) -> Tensor:
    variance = scored.forecast.samples.var(-1, correction=0)[~scored.batch.target.isnan()].sum()
    return torch.cat([total(scored.terms[MODEL]), variance[None].cpu()])


def scores(subject: Subject) -> Records:
    """Score the test split after a new pilot. The corrected MSE is of infinitely many samples."""
    started, t_delta, piloted = time.perf_counter(), subject.new_t_delta(), time.perf_counter()
    ensemble = subject.model.ensemble
    windows = subject.test
    settings = subject.model.config.evaluation
    ensemble = ensemble.replacing(ensemble.first, replace(ensemble.first, t_delta=t_delta))
    model = replace(subject.model, ensemble=ensemble)
    warn_if_few(windows)
    sums = reduce(torch.add, Scorer(model, windows, subject.ranks).each(_with_variance))
    seconds, grid, results = time.perf_counter() - piloted, model.sampling.grid, averages(sums)
    if model.sampler != "calibrated" and model.samples > 1 and not settings.paired:
        results["corrected_mse"] = results["mse"] - float(sums[-1] / sums[0]) / (model.samples - 1)
    stop = FULL if model.sampler == "full" else settings.stop or t_delta
    yield results | {
        "t_delta": t_delta,
        "steps_saved": 1 - len(grid.down_to(stop, skip=False)) / len(grid.steps),
        "network_calls": model.calls,
        "seconds": seconds,
        "seconds_per_window": seconds / windows.windows,
        "pilot_seconds": piloted - started,
        "windows": windows.windows,
        "stride": windows.stride,
        "samples": model.samples,
        "training_steps": int(subject.history["step"].iloc[-1]),
    }


def speed(subject: Subject) -> Records:
    """The seconds that one window of all series takes, at best. Nothing else runs meanwhile."""
    model, windows = subject.model, subject.dataset.test
    rows = windows.across(_TIMED_WINDOWS, len(windows.counts))
    each = (timeit(partial(subject.scores, model, windows, one), number=1) for one in rows)
    yield {"forecast_seconds": min(each)}


def validation(subject: Subject) -> Records:
    """Scores to choose a recipe by. Calibration was fitted here, so they flatter it a little."""
    yield subject.scores(subject.model, subject.dataset.validation.strided(subject.stride))


def sums(subject: Subject) -> Records:
    """How well the paths forecast sums over the series and over the horizon."""
    yield from joint_scores(subject.model, subject.test, subject.ranks)


def tracked(subject: Subject) -> Records:
    """Score the fixed model, and intervals that track their misses."""
    windows = subject.test
    trackers = {"fixed": None, "tracked": Tracker(len(windows.counts), windows.horizon)}
    for name, tracker in trackers.items():
        model = replace(subject.model, tracker=tracker)
        yield {"intervals": name} | subject.scores(model, windows, windows.by_time()[0])


def drift(subject: Subject) -> Records:
    """Split the gain from stopping at t_δ on test windows, as shares of the full process's MSE."""
    found = (pilot := subject.on_test_windows()).findings()
    found["steps_saved"] = 1 - (pilot.at_stop + 1) / len(pilot.grid)
    shares = {name: found[name] / found["mse_full"] for name in _GAINS}
    yield found | shares | {"t_delta": found["stop"], "drifts": int(found["verdict"] == DRIFTS)}


@torch.no_grad()
def by_step(subject: Subject) -> Records:
    """Give each grid step's signal, training loss, and test error if sampling stops there."""
    config, windows, member = subject.model.config, subject.dataset.test, subject.model.sampling
    batch = windows.gather(windows.across(_CURVE_WINDOWS, _CURVE_SERIES).flatten())
    method, condition = member.method, member.condition(batch)
    for errors in pd.DataFrame(subject.on_test_windows().by_step()).to_dict("records"):
        t = errors["t"]
        noise = normal(batch.key, derive(config.evaluation.seed, "loss", t), windows.horizon)
        level = method.process.level(step := torch.full_like(batch.key, t))
        draw = Draw(level, noise[:, None], step < 0, batch.key)
        loss = next(iter(method.losses(batch, condition, draw, method.stage).values()))
        yield {
            "t": t,
            "t_delta": subject.model.t_delta,
            "signal": member.grid.levels[t].alpha,
            "loss": float(loss.mean()),
        } | errors


def history(subject: Subject) -> Records:
    """Each epoch's error on the pilot's windows, where the sampler stops."""
    stop = "full" if subject.model.sampler == "full" else "early"
    for epoch in subject.history.dropna(subset="t_delta").to_dict("records"):
        yield {"epoch": epoch["epoch"], "pilot_mse": epoch[f"pilot_mse_{stop}"]}


def fans(subject: Subject) -> Records:
    """The forecast of the first series in the middle of the test split."""
    windows = subject.dataset.test
    batch = windows.gather(windows.across(1, 1)[0])
    forecast = subject.model.forecast(batch, INTERVAL_LEVELS)
    columns = (part[0].tolist() for part in (batch.target, forecast.mean, forecast.quantiles))
    for lead, (truth, mean, quantiles) in enumerate(zip(*columns, strict=True), 1):
        low, high = quantiles[0], quantiles[-1]
        record = {"lead": lead, "truth": truth, "mean": mean}
        record |= dict(zip(map(str, INTERVAL_LEVELS), quantiles, strict=True))
        yield record | {"width_90": high - low, "coverage_90": float(low <= truth <= high)}


MEASURES: dict[str, Callable[[Subject], Records]] = {
    measure.__name__: measure
    for measure in (scores, speed, validation, sums, tracked, drift, by_step, history, fans)
}
