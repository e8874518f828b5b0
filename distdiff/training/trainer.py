"""The training loop on a data set, with validation and the pilot after each epoch."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

from distdiff.config import Config
from distdiff.config.catalogue import STREAM
from distdiff.data.panel import Panel
from distdiff.diffusion.pilot_result import PilotResult
from distdiff.errors import DistdiffError, NotFiniteError
from distdiff.evaluation.validation import HeldOutRows, validate
from distdiff.methods.checks import method_for
from distdiff.methods.weights import Tensors, copy_of, load_weights, weights_of
from distdiff.model.ensemble import PRETRAINED_EVIDENCE, Ensemble
from distdiff.model.member import Member
from distdiff.model.resolve import resolve, starting_model
from distdiff.runtime.ranks import Ranks
from distdiff.training.batches import training_batches
from distdiff.training.footprint import check_memory, memory_needs
from distdiff.training.loop import Loop
from distdiff.training.plan import Plan, for_validation
from distdiff.training.reports import EpochReport, sample_fans
from distdiff.training.selection import best_epoch, stalled_epoch
from distdiff.training.step import State


class Trainer(Loop):
    """`train`, `pretrain`, `Forecaster.fit` and trials advance it an epoch at a time."""

    def __init__(self, config: Config, panel: Panel, ranks: Ranks) -> None:
        self.fingerprint = panel.fingerprint
        self.dataset = dataset = resolve(config, panel, ranks)
        config = dataset.config
        self.endless = config.data.dataset == STREAM
        method = method_for(dataset).to(ranks.device)
        if self.endless and not method.recipe.any_shape:
            raise DistdiffError(
                f"The network {config.model.network!r} has fixed sizes, so it cannot be pretrained."
            )
        method.start_from_data(dataset)
        self.pretrained: Member | None = None
        """The network that training starts from, if that has been pretrained."""
        if start := ranks.from_main(lambda: starting_model(config)):
            load_weights(method, weights_of(start.ensemble.first.method), strict=False)
            self.pretrained = Member(
                copy_of(method), config, start.t_delta, 0, {}, PRETRAINED_EVIDENCE
            )
        self.member = Member(method, config)
        self.plan = plan = Plan.of(self.member, dataset.train)
        needs = memory_needs(self.member, dataset, plan, ranks.device, ranks.size)
        ranks.map(lambda _: check_memory(needs, ranks.device), range(ranks.size))
        batches = training_batches(method, dataset, plan.batch_rows)
        super().__init__(method, config, batches, plan.batch_rows, plan.lengths, ranks)
        self.best_weights: Tensors = {}
        self._validated = Member(method, config)

    @property
    def stalled(self) -> int | None:
        """The epoch of the present stage at whose end patience ran out."""
        if self.endless:
            return None
        history = self.progress.history[self.progress.epochs_before_stage :]
        return stalled_epoch(history, self.config.training)

    @property
    def last_epoch(self) -> int:
        most = self.length.epochs
        return min((self.stalled or most) + self.config.training.cooldown, most)

    @property
    def _first_pilot(self) -> int:
        """The step after which it comes, in a stage that denoises."""
        steps = min(self.config.pilot.first_step or 2**62, self.length.epoch_steps)
        return self.progress.steps_before_stage + steps

    @property
    def settled(self) -> bool:
        """Whether it is in its last stage, and has trained there since a pilot."""
        progress = self.progress
        return progress.stage == len(self.lengths) - 1 and progress.step > self._first_pilot

    def run_steps(self, count: int) -> None:
        """Runs a first pilot that is due before the end of the epoch, which has its own."""
        progress, before = self.progress, self._first_pilot - self.progress.step
        within = self._first_pilot < progress.steps_before_stage + self.length.epoch_steps
        if within and self.method.stage.denoises and 0 < before <= count:
            super().run_steps(before)
            self.stepper.share_buffers()
            progress.t_delta = self.run_pilot().t_delta
            count -= before
        super().run_steps(count)

    def run_pilot(self) -> PilotResult:
        return self.plan.pilot.run(self.member, self.dataset.for_pilot(self.config), self.ranks)

    def kept_weights(self) -> Tensors:
        return self.best_weights

    def trained(self) -> Member:
        """A copy of the method as it was at its best epoch."""
        best, method = self.progress.best, copy_of(self.method)
        load_weights(method, self.best_weights)
        t_delta = self.progress.final_t_delta or int(best["t_delta"])
        return Member(method, method.config, t_delta, int(best["step"]))

    def conclude(self) -> PilotResult | None:
        """Run the whole pilot on the kept weights, if the plan ends with it. No trial does this."""
        if not self.plan.final_pilot or self.progress.final_t_delta:
            return None
        windows = self.dataset.for_pilot(self.config)
        pilot = self.plan.final_pilot.run(self.trained().under(self.config), windows, self.ranks)
        self.progress.final_t_delta = pilot.t_delta
        return pilot

    def _begin_epoch(self) -> None:
        """Once patience has run out, the best weights train on at a rate that falls to zero."""
        super()._begin_epoch()
        if stalled := self.stalled:
            steps = self.length.epoch_steps
            self.stepper.optimiser.anneal(stalled * steps, self.last_epoch * steps)
            if self.progress.step == self.progress.steps_before_stage + stalled * steps:
                self.stepper.load(self.best_weights)

    @cached_property
    def held_out(self) -> HeldOutRows:
        """A sample of the rows that validate each epoch."""
        return HeldOutRows.of_validation(self.dataset, self.ranks, self.plan.validation_rows)

    def present(self) -> Member:
        """The network as it is now. `held_out` forecasts with it only once."""
        if self._validated.steps != self.progress.step:
            self.stepper.share_buffers()
            self.held_out.forget(self._validated)
            fewer = for_validation(self.member)
            self._validated = replace(self._validated, steps=self.progress.step, settings=fewer)
        return self._validated

    def validate(self, ensemble: Callable[[], Ensemble]) -> dict[str, float]:
        """The scores of an ensemble with the present weights, provided that they mean something."""
        if self.held_out.batch.target.isnan().all():
            raise DistdiffError(
                "The validation split holds only missing values. Raise data.validation_fraction "
                "so that it reaches past the gap."
            )
        try:
            scores = validate(ensemble(), self.held_out, self.plan.validation_rows)
        except NotFiniteError:
            raise self.diverged("its forecast of the validation split is not finite") from None
        objective = self.config.training.objective
        if not math.isfinite(scores[objective]):
            raise self.diverged(f"the validation {objective.upper()} is {scores[objective]}")
        return scores

    def _report(self) -> EpochReport:
        progress, dataset, started = self.progress, self.dataset, time.perf_counter()
        scores = self.validate(lambda: Ensemble((self.present(),)))
        denoises = self.method.stage.denoises
        pilot = self.run_pilot() if denoises else None
        monitoring_seconds = time.perf_counter() - started
        report = EpochReport(
            progress.epoch + 1,
            progress.step,
            progress.stage if len(self.lengths) > 1 else None,
            float(self.stepper.optimiser.rates[progress.step - progress.steps_before_stage - 1]),
            self.tally.of_all_ranks(self.ranks),
            scores,
            pilot,
            sample_fans(self.member, dataset.validation, pilot.t_delta) if pilot else None,
            progress.epoch_seconds,
            monitoring_seconds,
        )
        progress.history.append(report.summary())
        # An endless stream cannot be overfitted, so its latest weights are its best.
        training = self.config.training
        best = 1 + best_epoch(progress.history, training.objective, training.margin)
        progress.best_epoch = report.epoch if self.endless else best
        if progress.best_epoch == report.epoch:
            self.best_weights = {k: v.clone() for k, v in weights_of(self.method).items()}
        progress.t_delta = pilot.t_delta if pilot else progress.t_delta
        return report

    def state(self) -> State:
        groups, record = super().state()
        return groups | {"best": self.best_weights}, record

    def restore(self, groups: dict[str, Tensors], record: dict[str, Any]) -> None:
        super().restore(groups, record)
        self.best_weights = groups.get("best", {})
