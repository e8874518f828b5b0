"""Scores of whole paths: of their sums, and those that the field reports for many series."""

from collections.abc import Iterable

import torch
from torch import Tensor

from distdiff.data.batch import Batch
from distdiff.data.scaling import Scaler
from distdiff.data.windows import Windows
from distdiff.evaluation.metrics import (
    INTERVAL_LEVELS,
    POINT_SCORES,
    added,
    averages,
    forecast_terms,
    quantile_terms,
    total,
    variogram_score,
)
from distdiff.migrations import Record
from distdiff.model.marginals import from_samples
from distdiff.model.model import Model
from distdiff.model.paths import draw_paths, path_chunk_size, usual_copula
from distdiff.runtime.keyed import derive, uniform
from distdiff.runtime.ranks import Ranks

SUMS = ("series", "horizon")
PATH_SCORES = ("normalised_crps", "crps_sum", "energy", "variogram")
_VARIOGRAM_VALUES = 256  # of a window; their pairs stand for all, whose number grows by the square


def _of_sums(sums: Tensor) -> Tensor:
    """The terms of [rows, 1 + samples, leads] outcomes and paths."""
    return total(forecast_terms(from_samples(sums[:, 1:], INTERVAL_LEVELS), sums[:, 0]))


def window_terms(drawn: Iterable[tuple[Batch, Tensor]], scaler: Scaler) -> dict[str, Tensor]:
    """What adds up over windows, from the chunks of one origin's rows, each with its paths."""
    sums: dict[str, Tensor] = {}
    picked = lots = torch.zeros(0)
    for batch, paths in drawn:
        values = torch.cat([batch.target[:, None], paths], 1).cpu().double()  # the outcome first
        observed, series = ~values[:, :1].isnan(), batch.series.cpu().numpy()
        own_units = torch.as_tensor(scaler.restore(values.numpy(), series)).where(observed, 0)
        known = values.where(observed, 0)
        other = known[:, 1:].roll(1 + (paths.shape[1] > 3), 1)  # neighbours may be opposites
        gaps = torch.stack([known[:, 1:] - known[:, :1], known[:, 1:] - other])
        terms = {
            "horizon": _of_sums(values.sum(2, keepdim=True)),
            "normalised_crps": quantile_terms(own_units[:, 1:], own_units[:, 0]),
            "count": observed.sum((0, 1)),
            "summed": known.sum(0),
            "summed_in_own_units": own_units.sum(0),
            "squares": gaps.square().sum((1, 3)),
        }
        sums = added([sums, terms])
        draws = uniform(batch.key.cpu(), derive("variogram"), values.shape[2])[observed[:, 0]]
        lots, order = torch.cat([lots, draws]).sort()
        picked = torch.cat([picked, values.mT[observed[:, 0]]])[order[:_VARIOGRAM_VALUES]]
        lots = lots[:_VARIOGRAM_VALUES]

    summed, in_own_units, count = sums["summed"], sums["summed_in_own_units"], sums["count"]
    summed[0, count == 0] = torch.nan
    # E|x - y| - E|x - x'| / 2, per root of the number of values, so that sizes compare.
    to_truth, apart = (sums["squares"] / count.sum()).sqrt().mean(1)
    means = {"energy": to_truth - apart / 2, "variogram": variogram_score(picked)}
    return {
        "series": _of_sums(summed[None]),
        "horizon": sums["horizon"],
        "normalised_crps": sums["normalised_crps"],
        "crps_sum": quantile_terms(in_own_units[None, 1:], in_own_units[None, 0]),
    } | {name: torch.stack([count.any(), mean.nan_to_num()]) for name, mean in means.items()}


def joint_scores(
    model: Model, windows: Windows, ranks: Ranks, most: int | None = None
) -> list[Record]:
    """Give a record for each of `SUMS`, from at most this many origins. Both hold `PATH_SCORES`."""

    def terms(rows: Tensor) -> dict[str, Tensor]:
        batches = map(windows.gather, rows[rows >= 0].split(path_chunk_size(model, windows)))
        drawn = (
            (one, draw_paths(model, one, usual_copula(model, one, windows))) for one in batches
        )
        return window_terms(drawn, windows.panel.scaler)

    origins = windows.at_shared_origins(most or windows.windows)
    sums = added(ranks.map_chunks(lambda one: terms(one[0]), origins, 1))
    shared = {name: float(sums[name][1] / sums[name][0]) for name in PATH_SCORES}
    of_sums = (
        {k: v for k, v in averages(sums[name]).items() if k not in POINT_SCORES} for name in SUMS
    )
    return [
        {"sum_over": name, **own, **shared, "windows": len(origins)}
        for name, own in zip(SUMS, of_sums, strict=True)
    ]
