"""Turn a request into cells, and make sure that a resumed search is still the same one."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from distdiff.config import Config, build_config, changed, differences
from distdiff.config.catalogue import dataset_title
from distdiff.config.loading import OPTIONS, source_name
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, listing
from distdiff.evaluation.validation import sample_rows
from distdiff.methods.checks import method_for
from distdiff.methods.registry import family_of
from distdiff.model.combinations import check_names
from distdiff.model.member import Member
from distdiff.model.resolve import resolve, with_network
from distdiff.runtime.ranks import Ranks
from distdiff.sources import load_panel
from distdiff.training.folder import FREE_ON_RESUME
from distdiff.training.plan import Plan
from distdiff.tuning.choice import LEAST_BLOCKS
from distdiff.tuning.ledger import Cell, Definition
from distdiff.tuning.request import Request
from distdiff.tuning.space import Dimension, Space

_MOST_VALIDATION = 0.3


def _with_periods(asked: Config, panel: Panel) -> Config:
    """Lengthen a short file's validation period to several horizons, so that no trial wins by luck.

    The delivered model still learns from all the rows.
    """
    data = asked.data
    if data.dataset or "data.validation_fraction" in asked.asked:
        return asked
    wanted = math.ceil(1000 * LEAST_BLOCKS * data.horizon / np.median(panel.lengths)) / 1000
    fraction = min(wanted, _MOST_VALIDATION, (1 - data.test_fraction) / 2)
    return changed(asked, {"data.validation_fraction": max(fraction, data.validation_fraction)})


def _cell(asked: Config, panel: Panel, request: Request, space: Space) -> Cell:
    """Fixing the number of validation rows here gives every trial the same ones. They are few
    enough for it to hold its members' forecasts, which it weighs and scores after every epoch."""
    for point in space.extremes():
        check_names(tried := changed(asked, point))
        if any(key.startswith(OPTIONS) for key in point):
            with_network(tried, len(panel.values))
        if family_of(tried).method.mixes_series:  # all trials are validated on the same rows
            asked = changed(asked, {"data.whole_windows": True})
    dataset = resolve(asked, panel, Ranks.alone(torch.device("cpu")), request.ranks)
    config, name = dataset.config, source_name(asked)
    plan = Plan.of(member := Member(method_for(dataset), config), dataset.train)
    rows = min(plan.validation_rows, sample_rows(config.data.horizon))
    fixed = {
        "validation_rows": config.training.validation_rows or rows,
        "scale": config.training.scale,
    }
    return Cell(
        dataset=name,
        title=Path(asked.data.path).stem if asked.data.path else dataset_title(name),
        base=changed(config, {"training": fixed}),
        data_sha256=panel.fingerprint,
        length=plan.describe(asked.preset),
        flops_per_row=member.flops_per_row,
        training_steps=int(dataset.borders[:, 0].max()),
    )


def largest_trial(cell: Cell, space: Space) -> Config:
    """Set every searched size to its dearest value, for a plan of the memory."""

    def dearest(dimension: Dimension) -> Any:
        values = [point[dimension.key] for point in dimension.extremes()]
        whole = [one for one in values if type(one) is int]
        if dimension.key == "model.patch":  # the shortest patch makes the most tokens
            return min(whole, default=values[0])
        return max(whole, default=values[0])

    return build_config(cell.base.asked, space.fill(cell.base, dearest))


def define(
    request: Request, space: Space, data: Panel | None = None
) -> tuple[Definition, dict[str, Panel]]:
    """Each data set is read once, whatever the number of horizons, unless it is given as `data`."""
    panels: dict[str, Panel] = {}
    cells = []
    for base in request.bases():
        name = source_name(base)
        if name not in panels:
            panels[name] = data or load_panel(base)
        cells.append(_cell(_with_periods(base, panels[name]), panels[name], request, space))
    if request.seeds and not cells[0].base.data.test_fraction:
        raise DistdiffError("--seeds scores on the test split, but data.test_fraction is 0.")
    # A search may be resumed from another working folder.
    paths = ("data.path", "model.prior", "model.members")
    located = {key: value for key in paths if (value := cells[0].base.asked.get(key))}
    definition = Definition(
        cells=cells,
        settings=request.settings | located,
        space_name=request.space_name,
        space=space.entries,
        portfolio=list(space.portfolio),
        ranks=request.ranks,
        **request.options(),
    )
    return definition, panels


def resumed(old: Definition, new: Definition, folder: Path) -> Definition:
    """The new definition with the old cells, whose recipe stays what their trials had."""
    keys = dict.fromkeys([*old.space, *new.space])
    changes = [
        f"in the search space {new.space_name}, {key} was {old.space.get(key)} and is now "
        f"{new.space.get(key)}"
        for key in keys
        if Space.of({key: old.space[key]} if key in old.space else {}).dimensions
        != Space.of({key: new.space[key]} if key in new.space else {}).dimensions
    ]
    before, after = ({cell.name: cell for cell in one.cells} for one in (old, new))
    if before.keys() != after.keys():
        changes.append(f"it covers {listing(before)}, not {listing(after)}")
    added, cells = {k: v for k, v in new.settings.items() if (k, v) not in old.settings.items()}, []
    for name in [name for name in before if name in after]:
        data, base = after[name].base.data, changed(before[name].base, added)
        cells.append(
            after[name].model_copy(update={"base": base, "delivery": before[name].delivery})
        )
        if before[name].data_sha256 != after[name].data_sha256:
            changes.append(f"the data in {data.path or data.dataset} has changed")
        else:
            changes += differences(before[name].base, base, FREE_ON_RESUME)
    if changes:
        raise DistdiffError(
            f"Cannot resume {folder}: {'; '.join(dict.fromkeys(changes))}. Undo that, or start a "
            "new search with another --out."
        )
    return new.model_copy(update={"cells": cells})
