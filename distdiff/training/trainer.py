"""The one trainer, which `train`, `Forecaster.fit` and trials advance an epoch at a time."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from distdiff.config import Config
from distdiff.config.catalogue import STREAM
from distdiff.data.batch import Batches
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, DivergedError, warn
from distdiff.evaluation.scoring import silently
from distdiff.forecasting.ensemble import Ensemble, Network
from distdiff.forecasting.trained import TrainedModel
from distdiff.models.inference import Inference
from distdiff.models.simple import Ridge
from distdiff.runtime.journal import Journal, State, Tensors
from distdiff.runtime.ranks import Ranks
from distdiff.sources.stream import Stream
from distdiff.training.calibrating import Forecasts, calibrate
from distdiff.training.monitoring import LossTally, sample_fans
from distdiff.training.order import Passes, WholeWindows
from distdiff.training.plan import Plan
from distdiff.training.recipe import network_for, starting_model, training_dataset, with_network
from distdiff.training.reports import EpochReport
from distdiff.training.selection import best_epoch, stalled_epoch
from distdiff.training.step import Stepper
from distdiff.training.validation import validate
from distdiff.training.weighting import (
    FEW_HORIZONS,
    beside,
    choose_members,
    drop_useless_covariates,
)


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


class Companion(NamedTuple):
    """The prior that joins a network from scratch."""

    tuned: Network
    untouched: Network


class Trainer:
    """Every rank builds one and makes the same calls in the same order."""

    def __init__(self, config: Config, panel: Panel, ranks: Ranks) -> None:
        self.ranks, self.fingerprint = ranks, panel.fingerprint
        config = ranks.from_main(lambda: with_network(config, panel))
        self.dataset = dataset = training_dataset(config, panel, ranks.size, ranks.device)
        self.config = config = dataset.config
        self.endless = config.data.dataset == STREAM
        self.network = network = network_for(dataset).to(ranks.device)
        if self.endless and not network.any_shape:
            raise DistdiffError(
                f"The network {config.model.network!r} has fixed sizes, so it cannot be pretrained."
            )
        network.initialise(dataset)
        self.untouched: Network | None = None
        if start := ranks.from_main(lambda: starting_model(config)):
            network.load_state_dict(start.ensemble.first.denoiser.state_dict(), strict=False)
            self.untouched = Network(copy.deepcopy(network), start.t_delta, steps=0)
        self.inference = Inference(network, config)
        self.plan = plan = Plan.of(self.inference, dataset.train)
        self.stepper = Stepper(
            network, config, self._batches(), plan.total_steps, ranks, plan.batch_rows
        )
        self.progress = RunState()
        self._ridge: Ridge | None = None
        self._validated = Network(network, 0, 0)
        self.tally = LossTally(config.diffusion.steps, ranks.device)
        self.best_weights: dict[str, Tensor] = {}

    def _batches(self) -> Batches:
        training, windows = self.config.training, self.dataset.train
        windows = windows.with_context(self.network.training_context(windows.context))
        if self.endless:
            return Stream(training.seed)
        if training.batch_windows:
            return WholeWindows(windows, self.plan.batch_rows, training.seed)
        return Passes(windows, training)

    @property
    def stalled(self) -> int | None:
        """The epoch at whose end patience ran out."""
        training, history = self.config.training, [] if self.endless else self.progress.history
        return stalled_epoch(history, training.objective, training.patience)

    @property
    def last_epoch(self) -> int:
        most = self.plan.epochs
        return min((self.stalled or most) + self.config.training.cooldown, most)

    @property
    def finished(self) -> bool:
        return self.progress.epoch >= self.last_epoch

    def _cool_down(self, start: int) -> None:
        """From that step on, the best epoch's weights train again, at a rate that falls to zero."""
        optimiser = self.stepper.optimiser
        optimiser.anneal(start, self.last_epoch * self.plan.epoch_steps)
        if self.progress.step == start:
            optimiser.network.load_state_dict(self.best_weights)
            optimiser.live.load_state_dict(self.best_weights)

    def run_epoch(
        self, pause: Callable[[], None] = silently, show: Callable[[int, int], None] = silently
    ) -> EpochReport:
        """Train to the epoch's end, then run the pilot and validate.

        `pause` is called between steps, where `state` is consistent; it may raise to stop.
        """
        if stalled := self.stalled:
            self._cool_down(stalled * self.plan.epoch_steps)
        end = min((self.progress.epoch + 1) * self.plan.epoch_steps, self.plan.total_steps)
        while self.progress.step < end:
            self.run_steps(min(self.stepper.pause_steps, end - self.progress.step))
            show(self.progress.step, self.plan.total_steps)
            if self.progress.step < end:
                pause()
        return self._close_epoch()

    def run_steps(self, count: int) -> None:
        progress, started = self.progress, time.perf_counter()
        for _ in range(count):
            self.tally.add(*self.stepper(progress.step, progress.t_delta))
            progress.step += 1
        self._require_finite("training loss", self.stepper.check(self.tally.sums.sum()))
        progress.epoch_seconds += time.perf_counter() - started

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
        held_out = self._held_out
        scores = validate(Ensemble((self._present(),)), held_out)
        objective = self.config.training.objective
        if held_out.batch.target.isnan().all():
            raise DistdiffError(
                "The validation split holds only missing values. Raise data.validation_fraction "
                "so that it reaches past the gap."
            )
        self._require_finite(f"validation {objective.upper()}", scores[objective])
        pilot = self.plan.pilot(self.inference, dataset, self.ranks)
        monitoring_seconds = time.perf_counter() - started

        progress.epoch += 1
        report = EpochReport(
            progress.epoch,
            progress.step,
            float(self.stepper.optimiser.rates[progress.step - 1]),
            self.ranks.sum(self.tally.sums).cpu().numpy().copy(),
            scores,
            pilot,
            sample_fans(self.inference, dataset.validation, pilot.t_delta),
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

    @cached_property
    def _held_out(self) -> Forecasts:
        return Forecasts.of_validation(self.dataset, Journal(self.ranks), self.plan.validation_rows)

    def _present(self) -> Network:
        """The network as it is now. `_held_out` forecasts with it only once."""
        if self._validated.steps != self.progress.step:
            self.stepper.share_buffers()
            self._held_out.forget(self._validated)
            self._validated = Network(self.network, 0, self.progress.step)
        return self._validated

    def _ensemble(
        self, trained: Network, held_out: Forecasts, companion: Companion | None = None
    ) -> Ensemble:
        """The network with the simple forecasts that help it, and beside the prior."""
        journal, wanted = held_out.journal, self.config.model.linear_blend
        drop_useless_covariates(trained.inference(self.config), self.dataset, journal)
        if wanted and self._ridge is None:
            self._ridge = Ridge.fit(self.dataset.train, journal)
        learnt = choose_members(trained, self._ridge, held_out)
        if companion:
            prior = beside(Ensemble((companion.untouched,)), Ensemble((companion.tuned,)), held_out)
            return beside(prior, learnt, held_out)
        return beside(Ensemble((self.untouched,)), learnt, held_out) if self.untouched else learnt

    def delivered_score(self) -> float:
        """The validation objective if the present weights were delivered. Training is untouched."""
        network, objective = self._present(), self.config.training.objective
        if self.network.covariates:  # validation may switch some off
            self._held_out.forget(network)
            self._validated = network = replace(network, denoiser=copy.deepcopy(self.network))
        score = validate(self._ensemble(network, self._held_out), self._held_out)[objective]
        self._require_finite(f"validation {objective.upper()}", score)
        return score

    def best_network(self) -> Network:
        best = self.progress.best
        network = Network(copy.deepcopy(self.network), int(best["t_delta"]), int(best["step"]))
        network.denoiser.load_state_dict(self.best_weights)
        return network

    def _model(self, ensemble: Ensemble) -> TrainedModel:
        dataset, panel = self.dataset, self.dataset.panel
        return TrainedModel(
            self.config,
            ensemble,
            names=panel.names,
            frequency=panel.frequency,
            scaler=dataset.scaler,
            fitted_until=panel.ticks_at(dataset.borders[:, 1] - 1),
            fingerprint=self.fingerprint,
            encoding=dataset.encoding,
            source={"options": panel.reading, "sha256": self.fingerprint},
        )

    def uncalibrated(self) -> TrainedModel:
        """The best epoch's ensemble, to become a part of a larger one."""
        return self._model(self._ensemble(self.best_network(), self._held_out))

    def finish(
        self, journal: Journal | None = None, companion: Companion | None = None
    ) -> TrainedModel:
        """The best epoch's network in an ensemble, weighted and calibrated on validation data."""
        dataset, trained = self.dataset, self.best_network()
        if self.endless:
            return TrainedModel(self.config, Ensemble((trained,)))
        candidates = Ensemble((trained, *(companion or ()), *filter(None, [self.untouched])))
        if not candidates.untouched and (horizons := dataset.validation_spans.sum()) < FEW_HORIZONS:
            warn(
                f"Validation holds only {horizons:.1f} horizons of data, so the intervals are "
                "rough and have been widened. Give more history or a shorter horizon."
            )
        held_out = Forecasts.for_ensemble(candidates, dataset, journal or Journal(self.ranks))
        ensemble = self._ensemble(trained, held_out, companion)
        return replace(self._model(ensemble), calibration=calibrate(ensemble, held_out))

    def state(self) -> State:
        """All that a resumed run needs. A collective."""
        groups, record = self.stepper.state()
        groups |= {"best": self.best_weights, "tally": {"sums": self.ranks.sum(self.tally.sums)}}
        return groups, record | {"progress": asdict(self.progress)}

    def restore(self, groups: dict[str, Tensors], record: dict[str, Any]) -> None:
        self.stepper.restore(groups, record)
        self.best_weights = groups.get("best", {})
        if self.ranks.is_main:
            self.tally.sums.copy_(groups["tally"]["sums"])
        self.progress = RunState(**record["progress"])
