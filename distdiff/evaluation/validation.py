"""The members' forecasts of validation rows, their scores, and how far their intervals are off."""

from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.evaluation.metrics import averages, point_terms, total
from distdiff.evaluation.scoring import MODEL, Scorer
from distdiff.methods.cost import training_flops
from distdiff.model.calibration.intervals import fit_corrections
from distdiff.model.ensemble import AnyMember, Ensemble
from distdiff.model.member import Member
from distdiff.model.model import Model
from distdiff.networks.quantiles import Marginals
from distdiff.networks.revin import VARIANCE_FLOOR, moments
from distdiff.runtime.ranks import Ranks

_CRPS_SAMPLES, _ALIKE_SERIES = 20, 4
ROWS_PER_HORIZON = 4  # suffice to correct members that bring evidence of their own
_MOST_VALUES, _MOST_ROWS, _FEW_ROWS = 900_000, 16_000, (200, 1500)
_LONG_CONTEXT = 400
_SAMPLING_FLOPS = 4e11  # for the members that forecast from samples; a CPU takes a few seconds


def affordable_rows(wanted: int, flops_per_row: float, trained: float) -> int:
    """Cut the wanted rows to what costs little, or no more than the training that they judge."""
    return max(min(wanted, int(max(trained, _SAMPLING_FLOPS) / flops_per_row)), 1)


def _training_flops(network: Member, dataset: Dataset) -> int:
    training = network.config.training
    rows = (training.batch_windows or 0) * len(dataset.panel) or training.rows
    return network.steps * rows * training_flops(network.method)


def sample_rows(horizon: int, context: int = _LONG_CONTEXT) -> int:
    """The most rows that `HeldOutRows` may hold. Each counts by its horizon, or a long context."""
    values = max(horizon, min(context, _LONG_CONTEXT) // 2)
    return max(1, min(_MOST_VALUES // values, _MOST_ROWS))


class HeldOutRows:
    """Members' forecasts of a bounded sample of rows, each made once, on every rank's device."""

    def __init__(self, dataset: Dataset, windows: Windows, rows: Tensor, ranks: Ranks) -> None:
        self.dataset, self.windows, self.rows, self.ranks = dataset, windows, rows, ranks
        self.batch = batch = windows.gather(rows)
        self.elapsed = batch.origin - batch.origin.new_tensor(windows.first)[batch.series]
        self._made: dict[AnyMember, Marginals] = {}

    @classmethod
    def of_validation(cls, dataset: Dataset, ranks: Ranks, most: int) -> "HeldOutRows":
        windows = dataset.validation
        rows = windows.evenly_spaced(min(most, sample_rows(windows.horizon, windows.context)))
        return cls(dataset, windows, rows, ranks)

    @classmethod
    def for_ensemble(cls, ensemble: Ensemble, dataset: Dataset, ranks: Ranks) -> "HeldOutRows":
        """Take as many rows as weighing and calibrating these members needs and affords."""
        model = Model(dataset.config, ensemble)
        few = np.clip(ROWS_PER_HORIZON * dataset.validation_spans.sum(), *_FEW_ROWS)
        most = few if ensemble.evidence else _MOST_ROWS
        if sampling := sum(one.flops_per_row for one in model.networks if one.sampled):
            trained = sum(_training_flops(network, dataset) for network in model.networks)
            least = affordable_rows(_FEW_ROWS[0], sampling, trained)
            most = min(most, max(_SAMPLING_FLOPS / sampling, least))
        dataset = dataset.with_context(model.context_for(dataset.panel))
        return cls.of_validation(dataset, ranks, max(int(most), 1))

    @cached_property
    def of_training(self) -> "HeldOutRows":
        """A third as many rows of the training split."""
        train, count = self.dataset.train, 1 + len(self.batch.target) // 3
        rows = train.evenly_spaced(count)[: len(self.rows)]  # a few whole windows may be more
        return HeldOutRows(self.dataset, train, rows, self.ranks)

    def _make(self, member: AnyMember) -> Marginals:
        if not isinstance(member, Member):
            return member.forecast(self.batch)
        network, windows = member.under(self.dataset.config), self.windows

        def forecast(rows: Tensor) -> list[Tensor]:
            return [
                part.cpu() for part in network.forecast(windows.gather(rows)) if part is not None
            ]

        parts = self.ranks.map_chunks(
            forecast, self.rows, network.chunk_size(windows, network.draws)
        )
        return Marginals(*(torch.cat(one).to(windows.device) for one in zip(*parts, strict=True)))

    def of(self, member: AnyMember) -> Marginals:
        if member not in self._made:
            self._made[member] = self._make(member)
        return self._made[member]

    def forget(self, member: Member) -> None:
        self._made.pop(member, None)
        if "of_training" in vars(self):
            self.of_training.forget(member)

    def combined(self, ensemble: Ensemble) -> tuple[Tensor, Tensor]:
        centre, offsets = ensemble.combine(self.of)
        assert offsets is not None
        return centre, offsets


def weight_of_evidence(spans: np.ndarray, against: float, most_series: float = np.inf) -> float:
    """The share of all evidence that validation holds, given each series' outcomes without overlap.

    Series often move together, so their number counts only by its root.
    """
    outcomes = spans.max() * np.sqrt(np.minimum(np.count_nonzero(spans), most_series))
    return float(outcomes / (outcomes + against))


def fit_intervals(ensemble: Ensemble, held_out: HeldOutRows, known_spans: float = 0.0) -> Tensor:
    """Fit the [horizon, levels] corrections of the ensemble's quantiles."""
    dataset, parts = held_out.dataset, (held_out, held_out.of_training)
    centre, offsets = map(torch.cat, zip(*(part.combined(ensemble) for part in parts), strict=True))
    residual = torch.cat([part.batch.target for part in parts]) - centre
    # After a flat context the spread is only RevIN's floor, and says nothing of other forecasts.
    deviations = torch.cat([moments(part.batch.context)[1] for part in parts])
    flat = deviations.square() < 2 * VARIANCE_FLOOR
    residual = residual.masked_fill(flat & ~flat.all(), torch.nan)
    counts = held_out.elapsed.new_tensor(dataset.validation.counts)[held_out.batch.series]
    progress = F.pad(held_out.elapsed / counts, (0, len(parts[1].batch.target)), value=-1).cpu()
    spans = dataset.validation_spans + known_spans
    series = torch.cat([part.batch.series for part in parts])
    on_host = offsets.cpu(), residual.cpu(), series.cpu(), progress, spans
    corrections = fit_corrections(*on_host, held_out.ranks.map)
    # Pretrained intervals hold on most data, which a short period cannot disprove. A calm or a
    # rough one is so for all series at once, so more than a few of them add no evidence.
    return corrections * weight_of_evidence(spans, ensemble.evidence, _ALIKE_SERIES)


def point_scores(model: Model, windows: Windows, rows: Tensor, ranks: Ranks) -> dict[str, float]:
    """Score the centre alone, which needs no calibration, and keep no forecast."""

    def sums(some: Tensor) -> Tensor:
        batch = windows.gather(some)
        return total(point_terms(model.marginals(batch).centre, batch.target))

    size = model.largest.chunk_size(windows, model.largest.draws)
    return averages(reduce(torch.add, ranks.map_chunks(sums, rows, size)))


def validate(ensemble: Ensemble, sample: HeldOutRows, most: int) -> dict[str, float]:
    """Score the centre on `most` rows, and the calibrated CRPS too if that is the objective.

    Only the intervals are fitted on the `sample`, so memory does not grow with the rows.
    """
    model, rows = Model(sample.dataset.config, ensemble), sample.windows.evenly_spaced(most)
    if len(rows) == len(sample.rows):  # the sample is all there is, and may be needed again
        scores = averages(total(point_terms(sample.combined(ensemble)[0], sample.batch.target)))
    else:
        scores = point_scores(model, sample.windows, rows, sample.ranks)
    if model.config.training.objective == "crps":
        model = replace(model, corrections=fit_intervals(ensemble, sample))
        model = model.under(sampler="calibrated", samples=_CRPS_SAMPLES, mean="centre")
        sums = Scorer(model, sample.windows, sample.ranks).totals(rows)
        scores["crps"] = averages(sums[MODEL])["crps"]
    return scores
