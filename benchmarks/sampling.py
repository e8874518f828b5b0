"""Sampling and `predict` against the paper's literal float32 loop, on one trained network."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks.literal import literal_paths
from benchmarks.measuring import DEVICE, PRECISIONS, Tables, interleaved, milliseconds, ratio
from distdiff import Forecaster
from distdiff.config import changed
from distdiff.data.dataset import Dataset
from distdiff.data.panel import Panel
from distdiff.evaluation.held_out import held_out
from distdiff.evaluation.metrics import INTERVAL_LEVELS, averages, forecast_terms, total
from distdiff.model.marginals import from_samples
from distdiff.model.member import Member
from distdiff.model.model import Model
from distdiff.model.stored import load_model
from distdiff.runtime.ranks import Ranks
from distdiff.studies.cache import Cache
from distdiff.studies.run import train
from distdiff.studies.spec import Study

SAMPLES = 100
TIMED_WINDOWS = 6 if DEVICE.type == "cpu" else 64
SCORED_WINDOWS = 100  # `predict` shares no noise with the loop, so a few rows would tell little


def _paths(
    model: Model,
    dataset: Dataset,
    rows: Tensor,
    precision: str,
    draw: Callable = Member.paths,
) -> Tensor:
    member = model.with_config(changed(model.config, {"runtime.precision": precision})).sampling
    batches = member.chunks(dataset.validation, rows, SAMPLES)
    return torch.cat([draw(member, one, SAMPLES, stop=model.t_delta) for one in batches])


def _scores(paths: Tensor, dataset: Dataset, rows: Tensor) -> dict[str, float]:
    target = dataset.validation.gather(rows).target
    return averages(total(forecast_terms(from_samples(paths, INTERVAL_LEVELS), target)))


def _as_series(dataset: Dataset, rows: Tensor) -> Panel:
    """The rows' contexts, each as a series of its own."""
    batch, panel, context = dataset.validation.gather(rows), dataset.panel, dataset.config.context
    places = zip(batch.series.tolist(), batch.origin.tolist(), strict=True)
    contexts = np.stack([panel.series(s)[origin - context : origin] for s, origin in places])
    names = [str(row) for row in range(len(rows))]
    return Panel.from_matrix(contexts.T, names, pd.Timestamp("2020"), panel.frequency)


def _predicted_mse(forecaster: Forecaster, dataset: Dataset, rows: Tensor) -> float:
    batch = dataset.validation.gather(rows)
    series = batch.series.cpu().numpy()
    means = forecaster.predict(_as_series(dataset, rows))["mean"].to_numpy().reshape(len(rows), -1)
    errors = means - dataset.scaler.restore(batch.target.cpu().numpy(), series)
    return float(np.square(errors / dataset.scaler.std[series, None]).mean())


def run() -> Tables:
    config = Study.read("headline").models()[0].config
    train(config, folder := Cache(Path("runs/studies/models")).run_folder(config))
    model, forecaster = load_model(folder, DEVICE), Forecaster.load(folder)
    dataset = held_out(model, Ranks(config.runtime))
    few, many = (
        dataset.validation.across(count, len(dataset.panel)).flatten()
        for count in (TIMED_WINDOWS, SCORED_WINDOWS)
    )
    paths = partial(_paths, model, dataset)
    works = {"literal": partial(paths, few, "float32", literal_paths)}
    works |= {precision: partial(paths, few, precision) for precision in PRECISIONS}
    predict = partial(forecaster.predict, _as_series(dataset, few))
    times = interleaved({**works, "predict": predict}, rounds=3)

    def speed(name: str) -> list[str]:
        return [milliseconds(times[name]), ratio(times["literal"], times[name])]

    table = [["Work", "ms", "Speed-up", "MSE changes", "CRPS changes"]]
    table.append([f"Literal loop, {len(few)} rows", milliseconds(times["literal"]), *[""] * 3])
    scores = {name: _scores(work(), dataset, few) for name, work in works.items()}
    for name in PRECISIONS:
        changes = [f"{scores[name][k] / scores['literal'][k] - 1:+.2%}" for k in ("mse", "crps")]
        work = f"{SAMPLES} early-stopped samples, {name}"
        table.append([work, *speed(name), *changes])
    sampled = _scores(paths(many, "float32"), dataset, many)["mse"]
    change = f"{_predicted_mse(forecaster, dataset, many) / sampled - 1:+.2%}"
    work = "Mean and quantiles through predict"
    table.append([work, *speed("predict"), change, "calibrated"])
    return {"sampling": table}
