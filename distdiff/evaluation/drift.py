"""Size a pilot and run it, also on a stored model, and say in words what it found."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distdiff.config import Config, changed
from distdiff.data.windows import Windows
from distdiff.diffusion.drift import run_pilot
from distdiff.diffusion.pilot_result import DRIFTS, PilotResult
from distdiff.errors import DistdiffError, counted, warn
from distdiff.evaluation.held_out import data_of
from distdiff.evaluation.scoring import Progress, affordable_flops, silently
from distdiff.methods.cost import flops_of
from distdiff.model.alignment import align, as_trained, build_dataset, last_share, steps_seen
from distdiff.model.combinations import with_sampling
from distdiff.model.member import Member
from distdiff.model.model import Model
from distdiff.model.resolve import untrained
from distdiff.runtime.ranks import Ranks

_LAST_SHARE = 0.2
LEAST_SAMPLES, _LEAST_WINDOWS = 8, 3


class Pilot(NamedTuple):
    """The size of a pilot."""

    windows: int
    series: int
    samples: int

    def __str__(self) -> str:
        return f"{self.windows:,} x {self.series:,} x {self.samples:,}"

    def flops(self, network: Member) -> int:
        each = flops_of(network.method).of(self.samples)
        return self.windows * self.series * len(network.grid.steps) * each

    def within(self, flops: float, network: Member, width: int, kept: int) -> "Pilot":
        """Cut it to a budget. t_δ is a median over windows, so trajectories go first.

        Series go next, for as long as that keeps `kept` windows, and then the windows.
        """
        cost, per_step = flops_of(network.method), flops / len(network.grid.steps)
        affordable = (per_step / (self.windows * self.series) - cost.per_row) / cost.per_sample
        samples = int(np.clip(affordable, LEAST_SAMPLES, self.samples))
        rows = per_step / cost.of(samples)
        series = int(np.clip(rows / min(kept, self.windows), width, self.series))
        return Pilot(int(np.clip(rows / series, _LEAST_WINDOWS, self.windows)), series, samples)

    def run(
        self, network: Member, windows: Windows, ranks: Ranks, show: Callable = silently
    ) -> PilotResult:
        """Run Algorithm 1 on these windows."""
        rows = windows.across(self.windows, self.series)
        oracle = network.config.pilot.score != "mean"
        with network.planned(self.flops(network) / ranks.size):
            return run_pilot(network, windows, rows, self.samples, ranks, oracle=oracle, show=show)


def _windows(model: Model, ranks: Ranks) -> tuple[Model, Windows]:
    """Take the split that training's pilot ran on, or the last fifth of any other data."""
    panel = data_of(model, ranks)
    if panel.fingerprint == model.fingerprint:
        dataset = build_dataset(panel, model.config, ranks.device, model.encoding)
        return model, dataset.for_pilot(model.config).with_context(model.context_for(dataset.panel))
    panel = as_trained(model, panel)
    model, windows = align(model, panel, last_share(panel, _LAST_SHARE))
    if model.names and (steps_seen(model, panel) > windows.first).any():
        warn("The model has learnt from the last fifth of this data, which flatters its errors.")
    return model, windows


def rerun_pilot(
    model: Model, settings: Mapping[str, Any], ranks: Ranks, progress: Progress = silently
) -> PilotResult:
    model = model.scored
    if not model.fitted:
        if not {"data.path", "data.horizon"} <= settings.keys():
            raise DistdiffError("This run holds a prior, which needs --data and --horizon.")
        model = untrained(model, changed(Config(), settings))
    elif settings.get("data.horizon") not in (None, horizon := model.config.data.horizon):
        raise DistdiffError(f"This model's pilot runs at its own horizon, {horizon}.")
    model, windows = _windows(model.with_config(with_sampling(model.config, settings)), ranks)
    network, asked = model.networks[0], model.config.pilot
    size = Pilot(min(asked.windows, windows.windows), len(windows.counts), asked.samples)
    if "pilot.samples" not in settings:  # then it is cut to the budget of scoring
        budget = min(affordable_flops(model.config, ranks.device), size.flops(network) + 1)
        size = size.within(budget, network, windows.width, size.windows)
    if size.samples < (least := 4 if model.config.evaluation.paired else 2):
        raise DistdiffError(f"Telling drift from noise needs at least {least} samples.")
    pilot = size._replace(windows=asked.windows).run(
        network, windows, ranks, partial(progress, "Pilot")
    )
    if not np.isfinite(pilot.rise.mean).all():
        raise DistdiffError("The pilot's windows hold no value, or its estimates are not finite.")
    return pilot


def in_words(found: Mapping[str, Any]) -> list[str]:
    """Explain a pilot's `findings`. Shares are of the full process's MSE."""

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
