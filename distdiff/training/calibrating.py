"""Fit an ensemble's calibration on the validation split, shared among the ranks."""

from dataclasses import replace
from functools import cached_property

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
from distdiff.runtime.ranks import Ranks

_CALIBRATED_VALUES, _CALIBRATED_ROWS = 900_000, 16_000
_RANKED_VALUES, _RANKED_ROWS = 6_000, (8, 128)


class Forecasts:
    """Members' forecasts of some rows, each made once, and whole on the CPU of every rank."""

    def __init__(self, dataset: Dataset, windows: Windows, rows: Tensor, ranks: Ranks) -> None:
        self.dataset, self.windows, self.rows, self.ranks = dataset, windows, rows, ranks
        self.batch = batch = windows.gather(rows).map(Tensor.cpu)
        self.elapsed = batch.origin - torch.as_tensor(windows.first)[batch.series]
        self._made: dict[Member, Marginals] = {}

    @classmethod
    def of_validation(cls, dataset: Dataset, ranks: Ranks, most: int = 0) -> "Forecasts":
        windows = dataset.validation
        # A row costs by its horizon, or by its context where that is much longer.
        usual = _CALIBRATED_VALUES // max(windows.horizon, min(windows.context // 2, 200))
        rows = windows.evenly_spaced(most or max(1, min(usual, _CALIBRATED_ROWS)))
        return cls(dataset, windows, rows, ranks)

    @cached_property
    def of_training(self) -> "Forecasts":
        """A third as many rows of the training split."""
        train = self.dataset.train
        return Forecasts(
            self.dataset, train, train.evenly_spaced(1 + len(self.rows) // 3), self.ranks
        )

    def _make(self, member: Member) -> Marginals:
        config, ranks = self.dataset.config, self.ranks
        if not isinstance(member, Network):
            return member.forecast(self.batch)
        inference, shape = member.inference(config), (len(self.rows), self.windows.horizon)
        chunks = inference.chunks(self.windows, ranks.shard(self.rows), inference.centre_draws)
        own = [inference.marginals(batch) for batch in chunks]
        return Marginals(
            ranks.gather([centre for centre, _ in own], *shape),
            ranks.gather(
                [offsets for _, offsets in own if offsets is not None], *shape, len(LEVELS)
            ),
        )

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
    corrections = fit_corrections(offsets, residual, progress, spans, held_out.ranks.map)
    rows = len(held_out.rows)
    return corrections, scores_of(corrected(offsets[:rows], corrections), residual[:rows])


def recalibrate(
    old: Calibration, ensemble: Ensemble, dataset: Dataset, ranks: Ranks
) -> Calibration:
    """Move the intervals towards what newer outcomes, the dataset's validation split, call for.

    The old ones count as much as a validation period of the older data.
    """
    data, spans = dataset.config.data, dataset.validation_spans
    known = max(1.0, data.validation_fraction * float(dataset.borders[:, 0].mean()) / data.horizon)
    corrections, _ = fit_intervals(ensemble, Forecasts.of_validation(dataset, ranks), known)
    share = float(spans.mean() / (spans.mean() + known))
    return replace(old, corrections=old.corrections.lerp(corrections, share))


def calibrate(ensemble: Ensemble, held_out: Forecasts) -> Calibration:
    """The intervals, then the dependence across leads, then that between series."""
    config, windows, ranks = held_out.dataset.config, held_out.windows, held_out.ranks
    corrections, outcomes = fit_intervals(ensemble, held_out)
    inference, (least, most) = ensemble.first.inference(config), _RANKED_ROWS
    rows = windows.evenly_spaced(min(max(least, _RANKED_VALUES // windows.horizon), most))
    pieces = [
        rank_scores(inference.paths(batch, RANKED_PATHS, stop=FULL))
        for batch in inference.chunks(windows, ranks.shard(rows), RANKED_PATHS)
    ]
    paths = ranks.gather(pieces, len(rows), RANKED_PATHS, windows.horizon)
    share = fit_noise_share(coherence(paths), coherence(outcomes), windows.horizon)
    calibration = Calibration(corrections, share)
    factors = fit_factors(Predictor(ensemble, calibration, config), windows, ranks)
    return replace(calibration, factors=factors)
