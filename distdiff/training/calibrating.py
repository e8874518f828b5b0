"""Fit an ensemble's calibration on the validation split, shared among the ranks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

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

    def combined(self, ensemble: Ensemble) -> tuple[Tensor, Tensor]:
        centre, offsets = ensemble.combine([self.of(member) for member in ensemble.members])
        assert offsets is not None
        return centre, offsets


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
    rows = len(held_out.rows)
    return corrections, scores_of(corrected(offsets[:rows], corrections), residual[:rows])


def recalibrate(
    old: Calibration, ensemble: Ensemble, dataset: Dataset, journal: Journal
) -> Calibration:
    """Move the intervals towards what newer outcomes, the dataset's validation split, call for.

    The old ones count as much as a validation period of the older data.
    """
    data, spans = dataset.config.data, dataset.validation_spans
    known = max(1.0, data.validation_fraction * float(dataset.borders[:, 0].mean()) / data.horizon)
    corrections, _ = fit_intervals(ensemble, Forecasts.of_validation(dataset, journal), known)
    share = float(spans.mean() / (spans.mean() + known))
    return replace(old, corrections=old.corrections.lerp(corrections, share))


def calibrate(ensemble: Ensemble, held_out: Forecasts) -> Calibration:
    """The intervals, then the dependence across leads, then that between series."""
    config, windows, journal = held_out.dataset.config, held_out.windows, held_out.journal
    corrections, outcomes = fit_intervals(ensemble, held_out)
    inference, (least, most) = ensemble.first.inference(config), _RANKED_ROWS
    rows = windows.evenly_spaced(min(max(least, _RANKED_VALUES // windows.horizon), most))

    def ranked(some: Tensor) -> Iterator[Tensor]:
        for batch in inference.chunks(windows, some, RANKED_PATHS):
            yield rank_scores(inference.paths(batch, RANKED_PATHS, stop=FULL))

    paths = journal.over_rows("paths", ranked, rows, (RANKED_PATHS, windows.horizon), 2 * least)
    share = fit_noise_share(coherence(paths), coherence(outcomes), windows.horizon)
    calibration = Calibration(corrections, share)
    factors = fit_factors(Predictor(ensemble, calibration, config), windows, journal)
    return replace(calibration, factors=factors)
