"""The forecasts that an ensemble's members make of held-out rows."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.forecasting.ensemble import Ensemble, Member, Network
from distdiff.networks.quantiles import LEVELS, Marginals
from distdiff.runtime.journal import Journal

ROWS_PER_HORIZON = 4  # suffice to correct members that bring evidence of their own
_MOST_VALUES, _MOST_ROWS, _FEW_ROWS = 900_000, 16_000, (200, 1500)
_LONG_CONTEXT = 400
_SAMPLING_FLOPS = 4e11  # for the members that forecast from samples


def sample_rows(horizon: int, context: int = _LONG_CONTEXT) -> int:
    """The most rows that `Forecasts` may hold. Each counts by its horizon, or a long context."""
    values = max(horizon, min(context, _LONG_CONTEXT) // 2)
    return max(1, min(_MOST_VALUES // values, _MOST_ROWS))


class Forecasts:
    """Members' forecasts of a bounded sample of rows, each made once, on the CPU of every rank."""

    def __init__(self, dataset: Dataset, windows: Windows, rows: Tensor, journal: Journal) -> None:
        self.dataset, self.windows, self.rows, self.journal = dataset, windows, rows, journal
        self.batch = batch = windows.gather(rows).map(Tensor.cpu)
        self.elapsed = batch.origin - torch.as_tensor(windows.first)[batch.series]
        self._made: dict[Member, Marginals] = {}

    @classmethod
    def of_validation(cls, dataset: Dataset, journal: Journal, most: int) -> "Forecasts":
        windows = dataset.validation
        rows = windows.evenly_spaced(min(most, sample_rows(windows.horizon, windows.context)))
        return cls(dataset, windows, rows, journal)

    @classmethod
    def for_ensemble(cls, ensemble: Ensemble, dataset: Dataset, journal: Journal) -> "Forecasts":
        """As many validation rows as weighing and calibrating these members needs and affords."""
        config = dataset.config
        context = ensemble.context(config, int(dataset.panel.lengths.max()))
        few = np.clip(ROWS_PER_HORIZON * dataset.validation_spans.sum(), *_FEW_ROWS)
        most = few if ensemble.evidence else _MOST_ROWS
        each = (network.inference(config) for network in ensemble.networks)
        if sampling := sum(one.flops_per_row for one in each if one.sampled):
            most = min(most, max(_SAMPLING_FLOPS / sampling, _FEW_ROWS[0]))
        return cls.of_validation(dataset.with_context(context), journal, max(int(most), 1))

    @cached_property
    def of_training(self) -> "Forecasts":
        """A third as many rows of the training split."""
        train, count = self.dataset.train, 1 + len(self.batch.target) // 3
        return Forecasts(self.dataset, train, train.evenly_spaced(count), self.journal)

    def _make(self, member: Member) -> Marginals:
        if not isinstance(member, Network):
            return member.forecast(self.batch)
        inference = member.inference(self.dataset.config)

        def forecast(rows: Tensor) -> Iterator[Tensor]:
            for batch in inference.chunks(self.windows, rows, inference.draws):
                centre, offsets = inference.marginals(batch)
                assert offsets is not None
                yield torch.cat([centre[..., None], offsets], 2)

        shape = self.windows.width, self.windows.horizon, 1 + len(LEVELS)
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
