"""Score several runs on the same test windows, and give their paired differences."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.diffusion.uncertainty import mean_over_windows
from distdiff.errors import DistdiffError
from distdiff.evaluation.held_out import Opened, open_for_scoring
from distdiff.evaluation.metrics import SCORES, UNIT_POWERS, averages
from distdiff.evaluation.scoring import (
    MODEL,
    Progress,
    scored_batches,
    scoring_stride,
    silently,
    warn_if_few,
)
from distdiff.runtime.ranks import Ranks

COMPARED = SCORES[:3]


def _spans_of(dataset: Dataset) -> np.ndarray:
    """Where each split ends on the calendar."""
    return dataset.panel.clocks[:, None] + dataset.borders


def _difference(first: Opened, other: Opened) -> str | None:
    """What keeps two runs from having the same test windows."""
    if first.model.fingerprint != other.model.fingerprint:
        return "were trained on different data"
    if first.config.data.horizon != other.config.data.horizon:
        return f"have the horizons {first.config.data.horizon} and {other.config.data.horizon}"
    if not np.array_equal(_spans_of(first.dataset), _spans_of(other.dataset)):
        return "split their data differently"
    return None


def sums_by_window(
    run: Opened, shared: Windows, unit: np.ndarray, ranks: Ranks, progress: Progress, label: str
) -> Tensor:
    """[windows, 1 + scores] in the order of their origins, and in each series' `unit`.

    Only the outcomes of the `shared` windows count, as a run with a short context forecasts nothing
    from inside a gap that a longer one spans.
    """
    windows = run.test.strided(shared.stride)
    sums = torch.zeros(windows.windows, 1 + len(SCORES), dtype=torch.float64)
    ratios = torch.tensor(run.dataset.scaler.std / unit)
    factors = ratios[:, None] ** torch.tensor((0, *UNIT_POWERS))
    rows, done = ranks.shard(torch.arange(len(windows))), 0
    for batch, _, terms in scored_batches(run.predictor, {}, windows, rows):
        outcomes = shared.at(batch.series, batch.origin, shared.horizon, guarded=False).target
        counted = ~outcomes.isnan()
        own, series = (terms[MODEL] * counted[..., None]).sum(1).cpu(), batch.series.cpu()
        elapsed = batch.origin.cpu() - torch.as_tensor(windows.first)[series]
        sums.index_add_(0, elapsed // windows.stride, own * factors[series])
        progress(label, done := done + len(elapsed), len(rows) * windows.width)
    return sums


def compare_runs(
    paths: Sequence[Path], settings: Mapping[str, Any], ranks: Ranks, progress: Progress = silently
) -> dict[str, Any]:
    """Each difference is the first run's score less the second's, with its 95% interval."""
    if len(paths) < 2:
        raise DistdiffError("Give at least two runs to compare.")
    runs = [open_for_scoring(path, settings, ranks) for path in paths]
    for path, run in zip(paths[1:], runs[1:], strict=True):
        if cause := _difference(runs[0], run):
            raise DistdiffError(
                f"{paths[0]} and {path} {cause}, so they cannot be scored on the same windows."
            )
    stride = max(
        scoring_stride(run.test, [run.predictor], run.dataset.season, ranks.device) for run in runs
    )
    shortest = min((run.test for run in runs), key=attrgetter("context"))
    warn_if_few(windows := shortest.strided(stride))
    # A faulty reading widens the scale of a run that has no guard against it, and of no other.
    unit = np.min([run.dataset.scaler.std for run in runs], axis=0)
    sums = []
    for path, run in zip(paths, runs, strict=True):
        work = partial(sums_by_window, run, windows, unit, ranks, progress)
        flops = windows.rows * run.predictor.flops_per_row / ranks.size
        with run.predictor.inference.planned(flops):
            sums.append(ranks.sum(ranks.all_or_none(partial(work, f"Scoring {path.name}"))))

    pairs = []
    for (first, ours), (second, theirs) in combinations(zip(paths, sums, strict=True), 2):
        found = mean_over_windows((ours - theirs)[:, 1:].numpy(), ours[:, 0].numpy(), windows.spans)
        pairs += [
            {"first": str(first), "second": str(second), "metric": metric}
            | dict(zip(("difference", "low", "high"), map(float, values), strict=True))
            for metric, *values in zip(COMPARED, *found, strict=False)
        ]
    scores = [
        {"run": str(path), "sampler": run.predictor.sampler} | averages(own.sum(0))
        for path, run, own in zip(paths, runs, sums, strict=True)
    ]
    return {"runs": scores, "pairs": pairs, "windows": windows.windows, "stride": stride}
