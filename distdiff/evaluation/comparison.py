"""Score several runs on the same test windows, and give their paired differences."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from operator import attrgetter
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.diffusion.uncertainty import mean_over_windows
from distdiff.errors import DistdiffError
from distdiff.evaluation.held_out import open_for_scoring, scored_windows
from distdiff.evaluation.metrics import SCORES, UNIT_POWERS, averages
from distdiff.evaluation.scoring import (
    MODEL,
    Progress,
    Scored,
    Scorer,
    scoring_stride,
    silently,
    warn_if_few,
)
from distdiff.migrations import Record
from distdiff.model.model import Model
from distdiff.model.stored import load_model
from distdiff.runtime.ranks import Ranks
from distdiff.settings import Settings

COMPARED = SCORES[:3]


Opened = tuple[Model, Dataset]


def _difference(first: Opened, other: Opened) -> str | None:
    """Say what keeps two runs from having the same test windows."""
    horizons = [model.config.data.horizon for model, _ in (first, other)]
    borders = [dataset.panel.clocks[:, None] + dataset.borders for _, dataset in (first, other)]
    if first[0].fingerprint != other[0].fingerprint:
        return "were trained on different data"
    if horizons[0] != horizons[1]:
        return f"have the horizons {horizons[0]} and {horizons[1]}"
    return None if np.array_equal(*borders) else "split their data differently"


def sums_by_window(scorer: Scorer, shared: Windows, unit: np.ndarray) -> Tensor:
    """Sum the terms to [windows, 1 + scores], in the order of time and in each series' `unit`.

    Only the outcomes of the `shared` windows count, as a run with a short context forecasts nothing
    from inside a gap that a longer one spans.
    """
    ratios = torch.tensor(scorer.windows.panel.scaler.std / unit)
    factors = ratios[:, None] ** torch.tensor((0, *UNIT_POWERS))

    def by_window(scored: Scored) -> Tensor:
        batch, series = scored.batch, scored.batch.series.cpu()
        outcomes = shared.at(batch.series, batch.origin, shared.horizon, guarded=False).target
        own = (scored.terms[MODEL] * ~outcomes.isnan()[..., None]).sum(1).cpu() * factors[series]
        numbers = (batch.origin.cpu() - torch.as_tensor(shared.first)[series]) // shared.stride
        return own.new_zeros(shared.windows, own.shape[1]).index_add_(0, numbers, own)

    return reduce(torch.add, scorer.each(by_window))


def compare_runs(
    paths: Sequence[Path], settings: Settings, ranks: Ranks, progress: Progress = silently
) -> Record:
    """Each difference is the first run's score less the second's, with its 95% interval."""
    if len(paths) < 2:
        raise DistdiffError("Give at least two runs to compare.")
    runs = [
        open_for_scoring(load_model(path, ranks.device, ranks), settings, ranks) for path in paths
    ]
    for path, run in zip(paths[1:], runs[1:], strict=True):
        if cause := _difference(runs[0], run):
            raise DistdiffError(
                f"{paths[0]} and {path} {cause}, so they cannot be scored on the same windows."
            )
    tests = {model.as_scored: scored_windows(model, dataset) for model, dataset in runs}
    season = runs[0][1].season
    stride = max(
        scoring_stride(test, [model], season, ranks.device) for model, test in tests.items()
    )
    warn_if_few(windows := min(tests.values(), key=attrgetter("context")).strided(stride))
    # A faulty reading widens the scale of a run that has no guard against it, and of no other.
    unit = np.min([dataset.scaler.std for _, dataset in runs], axis=0)
    sums = [
        sums_by_window(Scorer(model, test.strided(stride), ranks, progress=progress), windows, unit)
        for model, test in tests.items()
    ]
    pairs = []
    for (first, ours), (second, theirs) in combinations(zip(paths, sums, strict=True), 2):
        found = mean_over_windows((ours - theirs)[:, 1:].numpy(), ours[:, 0].numpy(), windows.spans)
        pairs += [
            {"first": str(first), "second": str(second), "metric": metric}
            | dict(zip(("difference", "low", "high"), map(float, values), strict=True))
            for metric, *values in zip(COMPARED, *found, strict=False)
        ]
    scores = [
        {"run": str(path), "sampler": model.sampler} | averages(own.sum(0))
        for path, model, own in zip(paths, tests, sums, strict=True)
    ]
    return {"runs": scores, "pairs": pairs, "windows": windows.windows, "stride": stride}
