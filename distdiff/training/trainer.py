"""The one trainer, which `train`, `Forecaster.fit` and trials advance an epoch at a time."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from distdiff.calibration.fitting import FEW_HORIZONS, calibrate, linear_map
from distdiff.calibration.simple import LinearMap
from distdiff.config import Config
from distdiff.config.catalogue import STREAM
from distdiff.data.panel import Panel
from distdiff.data.sources.stream import Stream
from distdiff.diffusion.sampling import Sampling
from distdiff.errors import DistdiffError, DivergedError, warn
from distdiff.forecasting.trained import TrainedModel
from distdiff.runtime.ranks import Ranks
from distdiff.training.mixing import drop_useless_covariates, mix_on_validation
from distdiff.training.monitoring import LossTally, sample_fans
from distdiff.training.order import Batches, Passes, WholeWindows
from distdiff.training.pilot import planned_pilot
from distdiff.training.plan import Plan
from distdiff.training.recipe import prepared, starting_network, with_network
from distdiff.training.reports import EpochReport
from distdiff.training.selection import best_epoch
from distdiff.training.step import Stepper
from distdiff.training.validation import validate, validate_delivered

_PAUSE_STEPS = 20  # reading the loss stalls a GPU, and makes ranks wait for each other


@dataclass
class RunState:
    step: int = 0
    epoch: int = 0
    t_delta: int | None = None
    best_epoch: int = 0
    epoch_seconds: float = 0.0
    history: list[dict[str, float]] = field(default_factory=list)

    @property
    def best(self) -> dict[str, float]:
        return self.history[self.best_epoch - 1]


class Trainer:
    """Every rank builds one and makes the same calls in the same order."""

    def __init__(self, config: Config, panel: Panel, ranks: Ranks) -> None:
        self.ranks, self.fingerprint = ranks, panel.fingerprint
        config = ranks.from_main(lambda: with_network(config, panel))
        self.dataset = dataset = prepared(config, panel, ranks.size, ranks.device)
        self.config = config = dataset.config
        self.network = starting_network(dataset, ranks)
        self.prior = (
            copy.deepcopy(self.network.state_dict()) if config.model.prior != "none" else {}
        )
        self.endless = config.data.dataset == STREAM
        self.sampling = replace(
            Sampling.of(self.network, config), dtype=ranks.dtype(config.runtime.precision)
        )
        self.plan = Plan.of(config, dataset.train, self.sampling)
        self.stepper = Stepper(
            self.network,
            config,
            self._batches(),
            self.plan.total_steps,
            ranks,
            self.plan.batch_rows,
        )
        self.progress = RunState()
        self.tally = LossTally(config.diffusion.steps, ranks.device)
        self.best_weights: dict[str, Tensor] = {}

    def _batches(self) -> Batches:
        training, windows = self.config.training, self.dataset.train
        if self.endless:
            return Stream(training.seed)
        if training.batch_windows:
            return WholeWindows(windows, self.plan.batch_rows, training.seed)
        return Passes(windows, training)

    @property
    def finished(self) -> bool:
        progress = self.progress
        out_of_patience = progress.epoch - progress.best_epoch >= self.config.training.patience
        return out_of_patience or progress.epoch >= self.plan.epochs

    def run_epoch(self, on_pause: Callable[[], None] | None = None) -> EpochReport:
        """Train to the epoch's end, then run the pilot and validate.

        `on_pause` is called between steps, where `state` is consistent; it may raise to stop.
        """
        end = min((self.progress.epoch + 1) * self.plan.epoch_steps, self.plan.total_steps)
        self.run_until(end, on_pause)
        return self._close_epoch()

    def run_until(self, end: int, on_pause: Callable[[], None] | None = None) -> None:
        """Train up to that step of the present epoch."""
        progress, device = self.progress, self.ranks.device
        pause_steps = 1 if device.type == "cpu" and self.ranks.size == 1 else _PAUSE_STEPS
        compiled = self.config.runtime.compile  # only then does dropout use the global generator
        with torch.random.fork_rng([device] if device.type == "cuda" else [], enabled=compiled):
            while progress.step < end:
                started = time.perf_counter()
                for _ in range(min(pause_steps, end - progress.step)):
                    self.tally.add(*self.stepper(progress.step, progress.t_delta))
                    progress.step += 1
                self._require_finite("training loss", float(self.ranks.sum(self.tally.sums.sum())))
                progress.epoch_seconds += time.perf_counter() - started
                if on_pause and progress.step < end:
                    on_pause()

    def _require_finite(self, what: str, value: float) -> None:
        if not math.isfinite(value):
            half = self.stepper.dtype != torch.float32
            raise DivergedError(
                f"Training diverged: the {what} is {value} at step {self.progress.step}. Lower "
                f"training.learning_rate (now {self.config.training.learning_rate:g})"
                f"{' or set runtime.precision=float32' if half else ''}."
            )

    def _close_epoch(self) -> EpochReport:
        progress, dataset, started = self.progress, self.dataset, time.perf_counter()
        rows = dataset.validation.spread(self.plan.validation_rows)
        scores = validate(self.sampling, dataset, rows, self.ranks)
        objective = self.config.training.objective
        if math.isnan(scores[objective]) and dataset.validation.gather(rows).target.isnan().all():
            raise DistdiffError(
                "The validation split holds only missing values. Raise data.validation_fraction "
                "so that it reaches past the gap."
            )
        self._require_finite(f"validation {objective.upper()}", scores[objective])
        pilot = planned_pilot(
            self.sampling, dataset, self.plan, self.config.pilot.score, self.ranks
        )
        monitoring_seconds = time.perf_counter() - started

        progress.epoch += 1
        report = EpochReport(
            progress.epoch,
            progress.step,
            self.stepper.optimiser.learning_rate(progress.step - 1),
            self.ranks.sum(self.tally.sums).cpu().numpy().copy(),
            scores,
            pilot,
            sample_fans(self.sampling, dataset.validation, pilot.t_delta),
            progress.epoch_seconds,
            monitoring_seconds,
        )
        progress.history.append(report.summary())
        # An endless stream cannot be overfitted, so its latest weights are its best.
        progress.best_epoch = (
            progress.epoch if self.endless else 1 + best_epoch(progress.history, objective)
        )
        if progress.best_epoch == progress.epoch:
            self.best_weights = {k: v.clone() for k, v in self.network.state_dict().items()}
        progress.t_delta, progress.epoch_seconds = pilot.t_delta, 0.0
        self.tally.sums.zero_()
        return report

    def _keep(self, weights: dict[str, Tensor]) -> float:
        """Load what validation keeps of these weights, and return their share against the prior."""
        windows, share = self.dataset.validation, 1.0
        self.network.load_state_dict(weights)
        if self.prior and not self.endless:
            share = mix_on_validation(self.sampling, self.prior, weights, windows, self.ranks)
        drop_useless_covariates(self.sampling, windows, self.ranks)
        return share

    @cached_property
    def _linear(self) -> LinearMap | None:
        return linear_map(self.dataset, self.ranks)

    def delivered_score(self) -> float:
        """The validation objective if the present weights were delivered. Training is untouched."""
        weights = copy.deepcopy(self.network.state_dict())
        self._keep(weights)
        rows = self.dataset.validation.spread(self.plan.validation_rows)
        score = validate_delivered(self.sampling, self.dataset, rows, self._linear, self.ranks)
        self.network.load_state_dict(weights)
        self._require_finite(f"validation {self.config.training.objective.upper()}", score)
        return score

    def finish(self) -> TrainedModel:
        """The best epoch's weights and t_δ, calibrated on validation data."""
        dataset, panel, best = self.dataset, self.dataset.panel, self.progress.best
        share = self._keep(self.best_weights)
        t_delta, steps = int(best["t_delta"]), int(best["step"])
        if self.endless:
            return TrainedModel.prior(self.config, self.network, t_delta, steps)
        if not self.prior and (horizons := dataset.validation_spans.sum()) < FEW_HORIZONS:
            warn(
                f"Validation holds only {horizons:.1f} horizons of data, so the intervals are "
                "rough and have been widened. Give more history or a shorter horizon."
            )
        return TrainedModel(
            self.config,
            self.network,
            t_delta,
            calibrate(self.sampling, dataset, self.ranks),
            panel.names,
            panel.frequency,
            dataset.scaler,
            panel.ticks_at(dataset.borders[:, 1] - 1),
            self.fingerprint,
            steps,
            share,
            dataset.encoding,
        )

    def state(self) -> tuple[dict[str, dict[str, Tensor]], dict[str, Any]]:
        """All that a resumed run needs, as groups of tensors and a JSON record. A collective."""
        optimiser = self.stepper.optimiser
        tensors = {
            "network": self.network.state_dict(),
            "live": optimiser.live.state_dict() if self.config.training.averaging else {},
            "best": self.best_weights,
            "adam": optimiser.moments(),
            "tally": {"sums": self.ranks.sum(self.tally.sums)},
        }
        return tensors, {
            "progress": asdict(self.progress),
            "scaler": optimiser.scaler.state_dict(),
        }

    def restore(self, tensors: dict[str, dict[str, Tensor]], record: dict[str, Any]) -> None:
        optimiser = self.stepper.optimiser
        self.network.load_state_dict(tensors["network"])
        optimiser.live.load_state_dict(tensors.get("live", tensors["network"]))
        self.best_weights = tensors.get("best", {})
        optimiser.restore(tensors.get("adam", {}), record["scaler"])
        if self.ranks.is_main:
            self.tally.sums.copy_(tensors["tally"]["sums"])
        self.progress = RunState(**record["progress"])
