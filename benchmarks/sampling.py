"""Sampling and `predict` against the paper's literal float32 loop, on one trained network."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks.measuring import DEVICE, PRECISIONS, Tables, interleaved, milliseconds, ratio
from distdiff import Forecaster
from distdiff.config import changed
from distdiff.data.panel import Panel
from distdiff.evaluation.metrics import (
    INTERVAL_LEVELS,
    averages,
    forecast_terms,
    from_samples,
    total,
)
from distdiff.evaluation.trained import TrainedModel
from distdiff.studies.spec import Study
from distdiff.studies.trainings import run_folder, train
from distdiff.training.ranks import Ranks
from distdiff.training.scoring import held_out

SAMPLES = 100
WINDOWS = 8 if DEVICE.type == "cpu" else 64
_TARGETS = {"float32": "12x", "bfloat16": "25x"}


def run() -> Tables:
    config = Study.read("headline").models()[0].config
    train(config, folder := run_folder(Path("runs/studies/models"), config))
    model = TrainedModel.load(folder, DEVICE)
    dataset = held_out(model, config, Ranks(config.runtime))
    windows, panel, size = dataset.validation, dataset.panel, len(dataset.panel)
    rows = windows.across(WINDOWS, size).flatten()
    batch, outputs = windows.gather(rows), {}

    def sample(precision: str, method: str) -> None:
        sampling = model.predictor(changed(model.config, {"runtime.precision": precision})).sampling
        batches = sampling.chunks(windows, rows, SAMPLES)
        paths = [getattr(sampling, method)(one, SAMPLES, model.t_delta) for one in batches]
        outputs[precision, method] = torch.cat(paths)

    def scores(paths: Tensor) -> dict[str, float]:
        return averages(total(forecast_terms(from_samples(paths, INTERVAL_LEVELS), batch.target)))

    # `predict` gets the same contexts, each as a series of its own.
    places = zip(batch.series.tolist(), batch.origin.tolist(), strict=True)
    contexts = np.stack(
        [panel.series(s)[origin - windows.context : origin] for s, origin in places]
    )
    names = [str(row) for row in range(len(rows))]
    history = Panel.from_matrix(contexts.T, names, pd.Timestamp("2020"), panel.frequency)
    forecaster = Forecaster.load(folder)

    works = {"literal": partial(sample, "float32", "literal")}
    works |= {precision: partial(sample, precision, "stopped") for precision in PRECISIONS}
    times = interleaved({**works, "predict": partial(forecaster.predict, history)})
    reference = scores(outputs["float32", "literal"])
    table = [["Work", "ms", "Speed-up", "Target", "MSE changes", "CRPS changes"]]
    table.append(
        [f"Literal loop, {len(rows)} rows", milliseconds(times["literal"]), "", "", "", ""]
    )
    for name in PRECISIONS:
        ours = scores(outputs[name, "stopped"])
        changes = [f"{ours[key] / reference[key] - 1:+.2%}" for key in ("mse", "crps")]
        speed = milliseconds(times[name]), ratio(times["literal"], times[name]), _TARGETS[name]
        table.append([f"{SAMPLES} early-stopped samples, {name}", *speed, *changes])

    series = batch.series.cpu().numpy()
    means = forecaster.predict(history)["mean"].to_numpy().reshape(len(rows), -1)
    errors = means - dataset.scaler.restore(batch.target.cpu().numpy(), series)
    change = np.square(errors / dataset.scaler.std[series, None]).mean() / reference["mse"] - 1
    speed = milliseconds(times["predict"]), ratio(times["literal"], times["predict"]), "300x"
    table.append(["Mean and quantiles through predict", *speed, f"{change:+.2%}", "calibrated"])
    return {"sampling": table}
