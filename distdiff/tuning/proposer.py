"""Optuna for one cell: TPE proposes settings, and its ASHA pruner stops poor trials.

The study lives in memory and is replayed from the ledger, so the sampler's and the pruner's
history both survive any kill.
"""

import math
import warnings
from collections import defaultdict
from functools import partial
from typing import Any

import optuna
from optuna.trial import TrialState

from distdiff.config import build_config
from distdiff.config.loading import settings_of
from distdiff.errors import DistdiffError
from distdiff.model.combinations import with_parts
from distdiff.runtime.keyed import derive
from distdiff.settings import Settings
from distdiff.training.selection import latest_stage
from distdiff.tuning.ledger import Cell, Ledger, Trial
from distdiff.tuning.space import Dimension

_RANDOM_TRIALS, _REDRAWS, _REDUCTION = 5, 20, 3
_CLOSE = 0.01  # about the noise between seeds

optuna.logging.set_verbosity(optuna.logging.ERROR)


class _Rung:
    """One look of ASHA at trials that learn at a like pace. One close to the best goes on."""

    def __init__(self) -> None:
        pruner = optuna.pruners.SuccessiveHalvingPruner(min_resource=1, reduction_factor=_REDUCTION)
        self.handles: dict[int, optuna.Trial] = defaultdict(optuna.create_study(pruner=pruner).ask)
        self.best = math.inf

    def is_behind(self, trial: int, score: float) -> bool:
        with warnings.catch_warnings(action="ignore"):  # a trial that is retried comes twice
            self.handles[trial].report(score, 1)
        self.best = min(self.best, score)
        return self.handles[trial].should_prune() and score > (1 + _CLOSE) * self.best


class Proposer:
    def __init__(self, ledger: Ledger, cell: Cell) -> None:
        self.ledger, self.cell = ledger, cell
        self.study = optuna.create_study(study_name=cell.name, direction="minimize")
        self._rungs: dict[tuple, _Rung] = defaultdict(_Rung)
        self._open: dict[int, optuna.Trial] = {}
        for trial in ledger.searched(cell):
            if trial.ended and not trial.lost:
                self.begin(trial)
                self.end(trial)

    def _suggest(self, handle: optuna.Trial, dimension: Dimension) -> Any:
        name, domain = dimension.name, dimension.domain
        if isinstance(domain, tuple):
            return handle.suggest_categorical(name, domain)
        low, high, step = domain.low, domain.high, domain.step
        fractional = isinstance(settings_of(self.cell.base).get(dimension.key), float)
        if isinstance(low, int) and isinstance(high, int) and not fractional:
            return handle.suggest_int(name, low, high, step=int(step or 1), log=domain.log)
        value = handle.suggest_float(name, low, high, step=step, log=domain.log)
        return round(value, 12) if step else value

    def propose(self) -> Settings:
        """Settings that have not been tried, as long as the space has any."""
        count = len(self.ledger.searched(self.cell))
        for attempt in range(_REDRAWS):
            seed = derive(self.cell.base.training.seed, self.cell.name, count, attempt) % 2**32
            if self.ledger.definition.method == "tpe" and attempt < _REDRAWS // 4:
                # The liar counts running trials as poor ones, so that slots try different settings.
                with warnings.catch_warnings(action="ignore"):  # Optuna 4 calls it experimental
                    self.study.sampler = optuna.samplers.TPESampler(
                        seed=seed, n_startup_trials=_RANDOM_TRIALS, constant_liar=True
                    )
            else:
                self.study.sampler = optuna.samplers.RandomSampler(seed)
            handle = self.study.ask()
            with warnings.catch_warnings(action="ignore"):  # about steps that do not divide a range
                settings = self.ledger.space.fill(self.cell.base, partial(self._suggest, handle))
            self.study.tell(handle, state=TrialState.FAIL)  # only a draw; `begin` opens the trial
            if not self.ledger.has_tried(self.cell, settings) and self._can_run(settings):
                break
        return settings

    def _can_run(self, settings: Settings) -> bool:
        """Whether the parts go together, and the data can fill the context."""
        try:
            with_parts(build_config(self.cell.base.asked, settings))
        except DistdiffError:
            return False
        return self.cell.has_room_for(settings)

    def begin(self, trial: Trial) -> None:
        """A value outside the space, as the paper's may be, is kept from the sampler."""
        values = settings_of(self.cell.base) | self.cell.left_open | trial.settings
        inside = [
            d
            for d in self.ledger.space.dimensions
            if d.applies(values) and d.holds(values.get(d.key))
        ]
        notes = {"trial": trial.number, "origin": trial.origin, "settings": trial.settings}
        self.study.enqueue_trial({d.name: values.get(d.key) for d in inside}, notes)
        handle = self._open[trial.number] = self.study.ask()
        with warnings.catch_warnings(action="ignore"):
            for dimension in inside:
                self._suggest(handle, dimension)
        for epochs in range(len(trial.history) + 1):
            self.should_stop(trial, epochs)

    def _rung(self, trial: Trial, epochs: int) -> _Rung:
        """Forecasts that are sampled, with no head of their own, follow their schedule's pace."""
        config = self.ledger.config(trial)
        schedule = None if config.model.quantile_head else config.diffusion.schedule
        pace = config.model.network, config.model.prior, config.pilot.first_step, schedule
        return self._rungs[*pace, epochs]

    def should_stop(self, trial: Trial, epochs: int) -> bool:
        """Judge the trial's best score within so many `epochs`, or for none its early score.

        A score counts only in the last stage, and once a pilot has shaped some of the training.
        The rungs are the first such score, and those after 1, 3, 9 and so on epochs.
        """
        stage = [trial.history[index] for index in latest_stage(trial.history[:epochs])]
        score = min((epoch[self.ledger.score] for epoch in stage), default=trial.early)
        looks = [0] * (trial.early is not None)
        looks += [n for n, epoch in enumerate(stage, 1) if epoch["settled"]]
        if score is None or (look := len(stage)) not in looks:
            return False
        with warnings.catch_warnings(action="ignore"):  # TPE ranks pruned trials by these
            self._open[trial.number].report(score, look)
        if look != looks[0] and look != _REDUCTION ** round(math.log(look, _REDUCTION)):
            return False
        behind = self._rung(trial, look).is_behind(trial.number, score)
        spared = trial.opens and trial.origin != "paper"
        return behind and self.ledger.definition.prune and not spared

    def end(self, trial: Trial) -> None:
        handle = self._open.pop(trial.number)
        if trial.status == "completed":
            self.study.tell(handle, self.ledger.value(trial))
        else:
            pruned = trial.status == "pruned"
            self.study.tell(handle, state=TrialState.PRUNED if pruned else TrialState.FAIL)
