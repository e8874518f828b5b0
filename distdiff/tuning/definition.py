"""Turn a request into cells, and make sure that a resumed search is still the same one."""

from pathlib import Path

import torch

from distdiff.config import Config, changed, differences
from distdiff.config.catalogue import dataset_title
from distdiff.config.loading import settings_of, source_name
from distdiff.data.panel import Panel
from distdiff.data.sources import load_panel
from distdiff.diffusion.sampling import Sampling
from distdiff.errors import DistdiffError, listing
from distdiff.model.building import build_network
from distdiff.training.folder import FREE_ON_RESUME
from distdiff.training.plan import Plan
from distdiff.training.recipe import prepared, with_network
from distdiff.tuning.ledger import Cell, Definition
from distdiff.tuning.request import RERUNS, TRIALS, Request
from distdiff.tuning.space import Space


def _cell(asked: Config, panel: Panel, request: Request) -> Cell:
    """Fixing the number of validation rows here gives every trial the same ones."""
    dataset = prepared(with_network(asked, panel), panel, request.ranks, torch.device("cpu"))
    network = build_network(
        dataset.config, len(dataset.panel), panel.calendar.season, dataset.encoding.widths
    )
    plan = Plan.of(dataset.config, dataset.train, Sampling.of(network, dataset.config))
    name, resolved = source_name(asked), settings_of(dataset.config)
    reopened = {key: value for key, value in settings_of(asked).items() if value != resolved[key]}
    reopened.pop("training.scale", None)
    return Cell(
        dataset=name,
        title=Path(asked.data.path).stem if asked.data.path else dataset_title(name),
        base=changed(dataset.config, {"training.validation_rows": plan.validation_rows}),
        data_sha256=panel.fingerprint,
        reopened=reopened if request.rules > 1 else {},
        length=plan.describe(asked.preset),
    )


def define(request: Request, space: Space) -> tuple[Definition, dict[str, Panel]]:
    """Each data set is read once, whatever the number of horizons."""
    panels: dict[str, Panel] = {}
    cells = []
    for base in request.bases():
        name = source_name(base)
        if name not in panels:
            panels[name] = load_panel(base)
        cells.append(_cell(base, panels[name], request))
    if request.seeds and not cells[0].base.data.test_fraction:
        raise DistdiffError("--seeds scores on the test split, but data.test_fraction is 0.")
    path = cells[0].base.data.path
    definition = Definition(
        cells=cells,
        settings=request.settings | ({"data.path": path} if path else {}),
        space_name=request.space_name,
        space=space.entries,
        trials=request.trials or TRIALS,
        seeds=request.seeds or 0,
        method=request.method or "tpe",
        prune=request.prune is not False,
        reruns=RERUNS if request.reruns is None else request.reruns,
        ranks=request.ranks,
        rules=request.rules,
    )
    return definition, panels


def check_same(old: Definition, new: Definition, folder: Path) -> None:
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
    for name in [name for name in before if name in after]:
        data = after[name].base.data
        if before[name].data_sha256 != after[name].data_sha256:
            changes.append(f"the data in {data.path or data.dataset} has changed")
        else:
            changes += differences(before[name].base, after[name].base, FREE_ON_RESUME)
    if changes:
        raise DistdiffError(
            f"Cannot resume {folder}: {'; '.join(dict.fromkeys(changes))}. Undo that, or start a "
            "new search with another --out."
        )
