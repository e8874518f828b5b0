"""Check that the known covariates are given for every step of a forecast."""

import numpy as np
import pandas as pd

from distdiff.data.device import DevicePanel
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, cli_or_python, listing, warn

_COARSEST = 96  # steps between the rows of a plan, where that is more than the horizon


def check_future(panel: Panel, tensors: DevicePanel, horizons: np.ndarray) -> None:
    """Known covariates must reach to each series' last step. A gap in them is only reported."""
    if "covariates" not in tensors.by_step or panel.covariates is None:
        return
    (table, starts, _), given = tensors.by_step["covariates"], panel.covariates
    # A plan that is coarser than the data may have no row of its own within a short horizon.
    leads = np.arange(max(horizons.max(), min(panel.calendar.season, _COARSEST)))
    needed, ticks = leads < horizons[:, None], panel.ends[:, None] + leads
    steps = pd.MultiIndex.from_arrays([given.groups.repeat(len(leads)), ticks.ravel()])
    places = given.facts.index.get_indexer(steps).reshape(ticks.shape)
    rows = starts[:, None] + starts.new_tensor(panel.lengths[:, None] + leads * needed)
    for column, span in tensors.encoding.spans():
        if column.role != "known":
            continue
        own = (places >= 0) & given.facts[column.name].notna().to_numpy()[places]
        unfilled = table[rows, span.start].isnan().cpu().numpy() & (places < 0)
        lacking = needed & (unfilled | ~own.any(1, keepdims=True))
        if not (gaps := lacking if lacking.any() else needed & ~own).any():
            continue
        series, lead = np.argwhere(gaps)[:1].T
        problem = (
            f"The covariate {column.name!r} is not given for {panel.names[series[0]]!r} at "
            f"{panel.times(series, panel.lengths[series] + lead)[0]}."
        )
        if lacking.any():
            raise DistdiffError(
                f"{problem} Add rows with an empty target for all {horizons[series[0]]} steps, or "
                f"give them in a table of their own with {cli_or_python('--future', 'future=...')}."
            )
        empty = "An empty cell counts as no category."
        warn(f"{problem} {empty if column.levels else 'Gaps are filled from the values around.'}")
    _warn_of_far_plans(panel, tensors, horizons)


def _warn_of_far_plans(panel: Panel, tensors: DevicePanel, horizons: np.ndarray) -> None:
    """Where a number goes further past the range of its history than that range is wide."""
    table, starts = (part.cpu().numpy() for part in tensors.by_step["covariates"][:2])
    edges = np.stack([starts, starts + panel.lengths, starts + panel.lengths + horizons], 1).ravel()
    for column, span in tensors.encoding.spans():
        if column.role != "known" or column.levels:
            continue
        values = np.append(np.sinh(table[:, span.start] / 2), np.nan)
        low, high = (f.reduceat(values, edges).reshape(-1, 3).T for f in (np.fmin, np.fmax))
        width, beyond = high[0] - low[0], np.fmax(high[1] - high[0], low[0] - low[1])
        if far := [panel.names[i] for i in np.flatnonzero((beyond > width) & (width > 0))]:
            warn(
                f"The plan puts {column.name!r} far outside the history of {listing(far, 3)}. Its "
                "effect stops growing a little beyond the range that it had there."
            )
