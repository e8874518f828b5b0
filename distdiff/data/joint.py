"""Put all series on the same times, as a method that mixes them needs."""

from dataclasses import replace

import numpy as np

from distdiff.data.panel import Panel, ranges
from distdiff.errors import DistdiffError, listing


def on_shared_times(panel: Panel) -> Panel:
    """Every series runs from the earliest start to the latest end, with gaps where it did not."""
    lead = panel.clocks - panel.clocks.min()
    length = int((ends := lead + panel.lengths).max())
    if (panel.lengths == length).all():
        return panel
    if (apart := (lead >= np.median(ends)) | (ends <= np.median(lead))).any():
        raise DistdiffError(
            "This network mixes series, so they must share their times, but "
            f"{listing(np.array(panel.names)[apart])} and most others have none in common. Give "
            "only series that overlap."
        )
    values = np.full(length * len(panel), np.nan)
    values[ranges(np.arange(len(panel)) * length + lead, panel.lengths)] = panel.values
    starts = panel.starts.take(np.full(len(panel), lead.argmin()))
    return replace(panel, values=values, lengths=np.full(len(panel), length), starts=starts)


def in_order_of(names: tuple[str, ...], panel: Panel) -> Panel:
    """Exactly the series that a model was trained on, in that order."""
    if len(names) == len(panel) == 1:
        return panel
    places, known = {name: index for index, name in enumerate(panel.names)}, set(names)
    faults = {
        "lacks": [name for name in names if name not in places],
        "also has": [name for name in panel.names if name not in known],
    }
    if found := [f"{fault} {listing(some)}" for fault, some in faults.items() if some]:
        raise DistdiffError(
            f"This model mixes the {len(names):,} series that it was trained on, but the data "
            f"{' and '.join(found)}. Give exactly those series, or fit a new model."
        )
    return panel.select(np.array([places[name] for name in names]))
