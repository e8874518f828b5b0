"""Fit an ensemble's calibration on the validation split, shared among the ranks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from distdiff.calibration.dependence import RANKED_PATHS, coherence, fit_noise_share, rank_scores
from distdiff.calibration.intervals import corrected, fit_corrections, scores_of
from distdiff.calibration.record import Calibration
from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.diffusion.schedules import FULL
from distdiff.forecasting.ensemble import Ensemble, Member, Network
from distdiff.forecasting.recent import fit_factors
from distdiff.forecasting.samplers import Predictor
from distdiff.models.quantiles import LEVELS, Marginals
from distdiff.models.revin import VARIANCE_FLOOR, moments
from distdiff.runtime.journal import Journal

_CALIBRATED_VALUES, _CALIBRATED_ROWS = 900_000, 16_000
_PRIOR_ROWS, _PRIOR_WINDOWS = (200, 1500), 4  # the second per horizon; its rows are dear
_PRIOR_ORIGINS = 16  # the least that the dependence between series is fitted on
_OUTCOMES_FOR_HALF = 10
_RANKED_VALUES, _RANKED_ROWS = 6_000, (8, 128)


class Forecasts:
    """Members' forecasts of some rows, each made once, and whole on the CPU of every rank."""

    def __init__(self, dataset: Dataset, windows: Windows, rows: Tensor, journal: Journal) -> None:
        self.dataset, self.windows, self.rows, self.journal = dataset, windows, rows, journal
        self.batch = batch = windows.gather(rows).map(Tensor.cpu)
        self.elapsed = batch.origin - torch.as_tensor(windows.first)[batch.series]
        self._made: dict[Member, Marginals] = {}

    @classmethod
    def of_validation(cls, dataset: Dataset, journal: Journal, most: int = 0) -> "Forecasts":
        windows = dataset.validation
        # A row costs by its horizon, or by its context where that is much longer.
        usual = _CALIBRATED_VALUES // max(windows.horizon, min(windows.context // 2, 200))
        rows = windows.evenly_spaced(most or max(1, min(usual, _CALIBRATED_ROWS)))
        return cls(dataset, windows, rows, journal)

    @classmethod
    def for_ensemble(cls, ensemble: Ensemble, dataset: Dataset, journal: Journal) -> "Forecasts":
        context = ensemble.context(dataset.config, int(dataset.panel.lengths.max()))
        rows = np.clip(_PRIOR_WINDOWS * dataset.validation_spans.sum(), *_PRIOR_ROWS)
        most = int(rows) if ensemble.untouched else 0
        return cls.of_validation(dataset.with_context(context), journal, most)

    @cached_property
    def of_training(self) -> "Forecasts":
        """A third as many rows of the training split."""
        train = self.dataset.train
        return Forecasts(
            self.dataset, train, train.evenly_spaced(1 + len(self.rows) // 3), self.journal
        )

    def _make(self, member: Member) -> Marginals:
        if not isinstance(member, Network):
            return member.forecast(self.batch)
        inference = member.inference(self.dataset.config)

        def forecast(rows: Tensor) -> Iterator[Tensor]:
            for batch in inference.chunks(self.windows, rows, inference.centre_draws):
                centre, offsets = inference.marginals(batch)
                assert offsets is not None
                yield torch.cat([centre[..., None], offsets], 2)

        shape = self.windows.horizon, 1 + len(LEVELS)
        both = self.journal.over_rows("forecasts", forecast, self.rows, shape)
        return Marginals(both[..., 0], both[..., 1:])

    def of(self, member: Member) -> Marginals:
        if member not in self._made:
            self._made[member] = self._make(member)
        return self._made[member]

    def forget(self, member: Member) -> None:
        self._made.pop(member, None)
        if "of_training" in vars(self):
            self.of_training.forget(member)

    def combined(self, ensemble: Ensemble) -> tuple[Tensor, Tensor]:
        centre, offsets = ensemble.combine([self.of(member) for member in ensemble.members])
        assert offsets is not None
        return centre, offsets


def weight_of_evidence(spans: np.ndarray) -> float:
    """From 0 to 1, given each series' outcomes without overlap. Series often move together."""
    outcomes = spans.max() * np.sqrt(np.count_nonzero(spans))
    return float(outcomes / (outcomes + _OUTCOMES_FOR_HALF))


def fit_intervals(
    ensemble: Ensemble, held_out: Forecasts, known_spans: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The corrections of each lead, and the validation outcomes' normal scores under them."""
    dataset, parts = held_out.dataset, (held_out, held_out.of_training)
    centre, offsets = map(torch.cat, zip(*(part.combined(ensemble) for part in parts), strict=True))
    residual = torch.cat([part.batch.target for part in parts]) - centre
    # After a flat context the spread is only RevIN's floor, and says nothing of other forecasts.
    flat = (
        torch.cat([moments(part.batch.context)[1] for part in parts]).square() < 2 * VARIANCE_FLOOR
    )
    residual = residual.masked_fill(flat & ~flat.all(), torch.nan)
    progress = held_out.elapsed / torch.as_tensor(dataset.validation.counts)[held_out.batch.series]
    progress = torch.cat([progress, -torch.ones(len(parts[1].rows))])
    spans = dataset.validation_spans + known_spans
    fit = partial(fit_corrections, offsets, residual, progress, spans, held_out.journal.ranks.map)
    corrections = held_out.journal.tensor("corrections", fit)
    if ensemble.untouched:  # its intervals hold on most data, which a short period cannot disprove
        corrections = corrections * weight_of_evidence(spans)
    rows = len(held_out.rows)
    return corrections, scores_of(corrected(offsets[:rows], corrections), residual[:rows])


def share_of_new(dataset: Dataset) -> tuple[float, float]:
    """In an update, the older outcomes count as much as a validation period of the older data.

    Returns how many horizons that is, and the share that the newer ones then have.
    """
    data, spans = dataset.config.data, dataset.validation_spans
    known = max(1.0, data.validation_fraction * float(dataset.borders[:, 0].mean()) / data.horizon)
    return known, float(spans.mean() / (spans.mean() + known))


def recalibrate(old: Calibration, ensemble: Ensemble, newer: Forecasts) -> Calibration:
    """Move the intervals towards what newer outcomes call for."""
    known, share = share_of_new(newer.dataset)
    corrections, _ = fit_intervals(ensemble, newer, known)
    return replace(old, corrections=old.corrections.lerp(corrections, share))


def calibrate(ensemble: Ensemble, held_out: Forecasts) -> Calibration:
    """The intervals, then the dependence across leads, then that between series."""
    config, windows, journal = held_out.dataset.config, held_out.windows, held_out.journal
    corrections, outcomes = fit_intervals(ensemble, held_out)
    inference, (least, most) = ensemble.shaper.inference(config), _RANKED_ROWS
    rows = windows.evenly_spaced(min(max(least, _RANKED_VALUES // windows.horizon), most))

    def ranked(some: Tensor) -> Iterator[Tensor]:
        for batch in inference.chunks(windows, some, RANKED_PATHS):
            yield rank_scores(inference.paths(batch, RANKED_PATHS, stop=FULL))

    paths = journal.over_rows("paths", ranked, rows, (RANKED_PATHS, windows.horizon), 2 * least)
    share = fit_noise_share(coherence(paths), coherence(outcomes), windows.horizon)
    if ensemble.shaper.denoiser.in_context:  # white noise would undo what it sees in each series
        share = max(share, 0) * weight_of_evidence(held_out.dataset.validation_spans)
    calibration = Calibration(corrections, share)
    origins = max(int(_PRIOR_WINDOWS * held_out.dataset.validation_spans.max()), _PRIOR_ORIGINS)
    predictor = Predictor(ensemble, calibration, config)
    factors = fit_factors(predictor, windows, journal, origins if ensemble.untouched else 0)
    return replace(calibration, factors=factors)
