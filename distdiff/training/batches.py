"""Which rows each step trains on, as a function of the step's number."""

import math

import numpy as np
import torch
from torch import Tensor

from distdiff.config.catalogue import STREAM
from distdiff.data.batch import Batch, Batches
from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.methods.base import Method
from distdiff.named import application
from distdiff.runtime.keyed import derive, step_keys, uniform


def _golden_stride(count: int) -> int:
    """Stepping by it visits all of `count` rows once, and spreads any run of them evenly."""
    stride = max(1, round(count * (math.sqrt(5) - 1) / 2))
    while math.gcd(stride, count) > 1:
        stride += 1
    return stride


class Passes(Batches):
    """Every index of the windows once, then again."""

    def __init__(self, windows: Windows, rows: int, seed: int) -> None:
        self.windows, self.per_step, self.seed = windows, rows // windows.width, seed
        self.stride = _golden_stride(len(windows))

    def __call__(self, step: Tensor | int, slots: Tensor) -> Batch:
        count = len(self.windows)
        visit = derive(self.seed, "order") % count + step * self.per_step
        return self.windows.gather((visit + slots) % count * self.stride % count)


class AllSeries(Batches):
    """Every window once, with a row of each series, then again. A shorter series starts over."""

    def __init__(self, windows: Windows, rows: int, seed: int) -> None:
        present = windows.counts > 0
        self.windows, self.seed = windows, seed
        self.counts = torch.tensor(windows.counts[present], device=windows.device)
        self.starts = torch.tensor(windows.row_offsets[present], device=windows.device)
        self.per_step, self.stride = rows // len(self.counts), _golden_stride(windows.windows)

    def __call__(self, step: Tensor | int, slots: Tensor) -> Batch:
        count, series = self.windows.windows, slots % len(self.counts)
        visit = derive(self.seed, "order") % count + step * self.per_step
        age = (visit + slots // len(self.counts)) % count * self.stride % count
        return self.windows.gather(self.starts[series] + (-1 - age) % self.counts[series])


class Newest(Batches):
    """A third of the rows from the new windows, and the rest from all, the later the likelier."""

    def __init__(self, windows: Windows, new_from: np.ndarray, seed: int) -> None:
        self.windows, self.seed = windows, seed
        new = np.clip(windows.last + 1 - new_from, 0, windows.counts)
        counts = np.stack([windows.counts, new if new.any() else windows.counts])
        self.counts = torch.tensor(counts, device=windows.device)
        self.ends = torch.tensor(windows.row_offsets + windows.counts, device=windows.device)
        self.shares = (self.counts.cumsum(1) / self.counts.sum(1, keepdim=True)).float()

    def __call__(self, step: Tensor | int, slots: Tensor) -> Batch:
        which, place = uniform(step_keys(step, slots), derive(self.seed, "newest"), 2).T
        new = (slots % 3 == 0).long()
        series = torch.searchsorted(self.shares, which.expand(2, -1).contiguous())
        series = series.gather(0, new[None])[0].clamp(max=len(self.ends) - 1)
        age = place.where(new > 0, 1 - place.sqrt()) * self.counts[new, series]
        return self.windows.gather(self.ends[series] - 1 - age.long())


def for_method(windows: Windows, method: Method) -> Windows:
    """Cut windows to the context that a method trains on, and into rows unless it mixes series."""
    windows = windows.with_context(method.recipe.training_context(windows.context))
    return windows if method.mixes_series else windows.by_rows()


def training_batches(method: Method, dataset: Dataset, rows: int) -> Batches:
    training, windows = dataset.config.training, for_method(dataset.train, method)
    if dataset.config.data.dataset == STREAM:
        return application("prior.stream:Stream")(training.seed)
    if training.batch_windows and not method.mixes_series:
        return AllSeries(windows, rows, training.seed)
    return Passes(windows, rows, training.seed)
