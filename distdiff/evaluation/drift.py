"""Rerun the pilot on a stored model, and say in words what it found."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from distdiff.config import Config, changed
from distdiff.data.windows import Windows
from distdiff.diffusion.drift import run_pilot
from distdiff.diffusion.pilot_result import DRIFTS, PilotResult
from distdiff.errors import DistdiffError, counted, warn
from distdiff.evaluation.held_out import data_of
from distdiff.evaluation.scoring import Progress, affordable_flops, silently
from distdiff.forecasting.alignment import adapt_to_data, align_to_model, as_trained, build_dataset
from distdiff.forecasting.recent import steps_seen
from distdiff.forecasting.trained import TrainedModel
from distdiff.methods.cost import cost_of
from distdiff.methods.inference import Inference
from distdiff.registry.combinations import with_sampling
from distdiff.runtime.ranks import Ranks

_LEAST_SAMPLES, _LAST_SHARE = 8, 0.2


def _windows(model: TrainedModel, config: Config, ranks: Ranks) -> tuple[TrainedModel, Windows]:
    """The split that training's pilot ran on, or the last fifth of any other data."""
    panel = data_of(model, config, ranks)
    if panel.fingerprint == model.fingerprint:
        dataset = build_dataset(panel, model.config, ranks.device)
        windows = dataset.train if config.pilot.score == "train_error" else dataset.validation
        return model, windows.with_context(model.context_for(dataset.panel))
    panel = as_trained(model, panel)
    first = panel.lengths - np.ceil(_LAST_SHARE * panel.lengths).astype(np.int64)
    model = adapt_to_data(model, config, panel, first)
    if config.data.horizon > (reach := model.ensemble.reach):
        raise DistdiffError(f"This prior forecasts at most {reach} steps in one call.")
    if model.names and (steps_seen(model, panel) > first).any():
        warn("The model has learnt from the last fifth of this data, which flatters its errors.")
    tensors, context = align_to_model(model, panel, first)[0], model.context_for(panel)
    return model, Windows.within(tensors, first, panel.lengths, context, config.data.horizon)


def _sizes(inference: Inference, windows: Windows, given: Mapping[str, Any]) -> tuple[int, int]:
    """The samples and the series. Unless samples are given, both are cut to scoring's budget."""
    pilot, cost = inference.config.pilot, cost_of(inference.method)
    samples, series = pilot.samples, len(windows.counts)
    if "pilot.samples" not in given:
        budget = affordable_flops(inference.config, windows.device)
        budget /= min(pilot.windows, windows.windows) * len(inference.grid.steps)
        samples = int(min(max(budget / series / cost.per_sample, _LEAST_SAMPLES), samples))
        series = int(min(max(budget / cost.of(samples), 1), series))
    if samples < (least := 4 if inference.config.evaluation.paired else 2):
        raise DistdiffError(f"Telling drift from noise needs at least {least} samples.")
    return samples, series


def rerun_pilot(
    model: TrainedModel, settings: Mapping[str, Any], ranks: Ranks, progress: Progress = silently
) -> PilotResult:
    model = model.scored
    if not model.fitted:
        if not {"data.path", "data.horizon"} <= settings.keys():
            raise DistdiffError("This run holds a prior, which needs --data and --horizon.")
        model = model.for_settings(changed(Config(), settings))
    elif settings.get("data.horizon") not in (None, horizon := model.config.data.horizon):
        raise DistdiffError(f"This model's pilot runs at its own horizon, {horizon}.")
    config = with_sampling(model.config, settings)
    model, windows = _windows(model, config, ranks)
    inference = model.ensemble.first.inference(with_sampling(model.config, settings))
    samples, series = _sizes(inference, windows, settings)
    rows, oracle = windows.across(config.pilot.windows, series), config.pilot.score != "mean"
    show = partial(progress, "Pilot")
    each = len(inference.grid.steps) * cost_of(inference.method).of(samples)
    with inference.planned(rows.numel() * windows.width * each / ranks.size):
        pilot = run_pilot(inference, windows, rows, samples, ranks, oracle=oracle, show=show)
    if not np.isfinite(pilot.rise.mean).all():
        raise DistdiffError("The pilot's windows hold no value, or its estimates are not finite.")
    return pilot


def in_words(found: Mapping[str, Any]) -> list[str]:
    """From a pilot's `findings`. Shares are of the full process's MSE."""

    def share(name: str) -> str:
        return f"{found[name] / max(found['mse_full'], 1e-12):.1%}"

    gain, windows = share("gain").lstrip("-"), counted(found["windows"], "window")
    interval = f"95% interval {share('drift_low')} to {share('drift_high')}"
    interval = "one window gives no interval" if math.isnan(found["drift_low"]) else interval
    if found["verdict"] == DRIFTS:
        meaning = "Stopping early would help even with infinitely many samples."
    elif found["drift_high"] < 0:
        meaning = "With enough samples, stopping would hurt."
    else:
        meaning = "These windows do not show that stopping would help with enough samples."
    return [
        f"t_delta is {found['t_delta']}, from {windows} of {found['series']:,} series with "
        f"{found['samples']:,} samples each.",
        f"Stopping at t = {found['stop']} {'lowers' if found['gain'] >= 0 else 'raises'} the MSE "
        f"by {gain}, from {found['mse_full']:.4f} to {found['mse_early']:.4f}.",
        f"A control that cannot drift gets t_delta {found['control_t_delta']}, and gains "
        f"{share('control_gain')}.",
        f"Sampling noise accounts for {share('noise')}, and drift for {share('drift')} "
        f"({interval}).",
        f"Verdict: {found['verdict']}. {meaning}",
    ]
