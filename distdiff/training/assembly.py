"""From a trainer's network to an ensemble, and from ensembles to a calibrated model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from distdiff.config import resolved
from distdiff.errors import warn
from distdiff.evaluation.validation import HeldOutRows, fit_intervals
from distdiff.methods.simple import Ridge
from distdiff.methods.weights import copy_of
from distdiff.model.ensemble import Ensemble
from distdiff.model.member import Member
from distdiff.model.model import Model
from distdiff.settings import Settings
from distdiff.training.covariates import drop_useless_covariates, warn_of_late_covariates
from distdiff.training.trainer import Trainer
from distdiff.training.weighting import (
    FEW_HORIZONS,
    Judge,
    combine,
    share_of_trained,
    with_simple_forecasts,
)


@dataclass
class Assembly:
    trainer: Trainer
    settings: Settings = field(default_factory=dict)
    """Where the trainer's config differs from that of the model that it is a part of."""

    def __post_init__(self) -> None:
        start = self.trainer.pretrained
        self.pretrained = start and replace(start, settings=self.settings)
        self._ridge: Ridge | None = None

    def ensemble(self, network: Member, judge: Judge) -> Ensemble:
        """The network, the simple forecasts that help it, and the network that it started as."""
        config, dataset, ranks = self.trainer.config, self.trainer.dataset, self.trainer.ranks
        drop_useless_covariates(network, dataset, ranks)
        if config.model.linear_blend and self._ridge is None:
            self._ridge = Ridge.fit(dataset.train, ranks)
        trained = with_simple_forecasts(network, self._ridge, judge, naive=config.model.shrinkage)
        if not self.pretrained:
            return trained
        return trained.joined(
            self.pretrained, 1 - share_of_trained(self.pretrained, trained, judge)
        )

    def present_score(self) -> float:
        """The validation objective if the present weights were delivered. Training is untouched."""
        trainer = self.trainer
        network, held_out = trainer.present(), trainer.held_out
        if copied := network.method.covariates is not None:  # validation may switch some off
            network = replace(network, method=copy_of(network.method))
        score = trainer.validate(lambda: self.ensemble(network, Judge(held_out)))
        if copied:
            held_out.forget(network)
        return score[trainer.config.training.objective]

    def _model(self, ensemble: Ensemble) -> Model:
        trainer, dataset, panel = self.trainer, self.trainer.dataset, self.trainer.dataset.panel
        return Model(
            trainer.config,
            ensemble,
            names=panel.names,
            frequency=panel.frequency,
            scaler=dataset.scaler,
            fitted_until=panel.ticks_at(dataset.borders[:, 1] - 1),
            fingerprint=trainer.fingerprint,
            encoding=dataset.encoding,
            source={"options": panel.reading, "sha256": trainer.fingerprint},
        )

    def uncalibrated(self) -> Model:
        """The best epoch's ensemble, to become a part of a larger one."""
        return self._model(self.ensemble(self.trainer.trained(), Judge(self.trainer.held_out)))

    def model(self, further: Sequence["Assembly"] = ()) -> Model:
        """The best epoch's network and any further ones, weighted and calibrated on validation."""
        dataset, ranks = self.trainer.dataset, self.trainer.ranks
        parts = [
            (one, replace(one.trainer.trained(), settings=one.settings)) for one in (self, *further)
        ]
        if self.trainer.endless:  # it is a prior itself, whichever weights it started from
            config = resolved(self.trainer.config, {"model.prior": "none"})
            return Model(config, Ensemble((parts[0][1],)))
        networks = [one for part, network in parts for one in (network, part.pretrained) if one]
        everyone, horizons = Ensemble(tuple(networks)), dataset.validation_spans.sum()
        if horizons + everyone.evidence < FEW_HORIZONS:
            warn(
                f"Validation holds only {horizons:.1f} horizons of data, so the intervals are "
                "rough and have been widened. Give more history or a shorter horizon."
            )
        warn_of_late_covariates(everyone, dataset)
        judge = Judge(HeldOutRows.for_ensemble(everyone, dataset, ranks))
        ensemble = combine([part.ensemble(network, judge) for part, network in parts], judge)
        return replace(self._model(ensemble), corrections=fit_intervals(ensemble, judge.held_out))
