"""The forecasts that an ensemble's members make of held-out rows."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.forecasting.ensemble import Ensemble, Member, Network
from distdiff.methods.cost import cost_of
from distdiff.networks.quantiles import LEVELS, Marginals
from distdiff.runtime.journal import Journal

ROWS_PER_HORIZON = 4  # suffice to correct members that bring evidence of their own
_MOST_VALUES, _MOST_ROWS, _FEW_ROWS = 900_000, 16_000, (200, 1500)
_LONG_CONTEXT = 400
_SAMPLING_FLOPS = 4e11  # for the members that forecast from samples; a CPU takes a few seconds


def affordable_rows(wanted: int, flops_per_row: float, training_flops: float) -> int:
    """As many of the wanted rows as cost no more than the training that they judge, or little."""
    return max(min(wanted, int(max(training_flops, _SAMPLING_FLOPS) / flops_per_row)), 1)


def _training_flops(network: Network, dataset: Dataset) -> int:
    training = network.inference(dataset.config).config.training
    rows = (training.batch_windows or 0) * len(dataset.panel) or training.rows
    return network.steps * rows * cost_of(network.method).of_training


def sample_rows(horizon: int, context: int = _LONG_CONTEXT) -> int:
    """The most rows that `Forecasts` may hold. Each counts by its horizon, or a long context."""
    values = max(horizon, min(context, _LONG_CONTEXT) // 2)
    return max(1, min(_MOST_VALUES // values, _MOST_ROWS))


class Forecasts:
    """Members' forecasts of a bounded sample of rows, each made once, on every rank's device."""

    def __init__(self, dataset: Dataset, windows: Windows, rows: Tensor, journal: Journal) -> None:
        self.dataset, self.windows, self.rows, self.journal = dataset, windows, rows, journal
        self.batch = batch = windows.gather(rows)
        self.elapsed = batch.origin - batch.origin.new_tensor(windows.first)[batch.series]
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
            trained = sum(_training_flops(network, dataset) for network in ensemble.networks)
            least = affordable_rows(_FEW_ROWS[0], sampling, trained)
            most = min(most, max(_SAMPLING_FLOPS / sampling, least))
        return cls.of_validation(dataset.with_context(context), journal, max(int(most), 1))

    @cached_property
    def of_training(self) -> "Forecasts":
        """A third as many rows of the training split."""
        train, count = self.dataset.train, 1 + len(self.batch.target) // 3
        rows = train.evenly_spaced(count)[: len(self.rows)]  # a few whole windows may be more
        return Forecasts(self.dataset, train, rows, self.journal)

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
        both = both.to(self.windows.device)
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
