"""`--dry-run`, for `train` and `tune`."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from distdiff.config import Config
from distdiff.config.catalogue import dataset_title
from distdiff.config.loading import source_name
from distdiff.display.terminal import grid, out, say

if TYPE_CHECKING:
    from distdiff.data.panel import Panel
    from distdiff.fitting.dry_run import DryRun

DryRunFlag = Annotated[
    bool, Option("--dry-run", help="Print the steps, windows, work and memory, and train nothing.")
]
DeviceKind = Literal["cpu", "cuda"]


def _column(run: "DryRun", *, scored: bool, trial: bool) -> dict[str, str]:
    from distdiff.runtime.hardware import spelt_bytes

    plan, (on_device, on_host) = run.plan, run.footprint.sizes
    left_out = ["the final pilot"] * trial + ["test scores"] * (not scored)
    flops = {name: 0 if name in left_out else one for name, one in run.flops.items()}
    total = sum(flops.values()) / 1e12
    shares = {name: one / 1e12 / total for name, one in flops.items()}
    return {
        "Network": str(run.config.model.network),
        "Most steps": f"{plan.total_steps:,}",
        "Most epochs": f"{plan.epochs:,}",
        "Rows of a step": f"{plan.batch_rows:,}",
        "Passes of a step, on each rank": f"{run.passes_per_step:,}",
        "Pilot windows x series x samples": str(plan.pilot),
        "The final pilot's": str(plan.final_pilot) if flops["the final pilot"] else "",
        "Rows validated each epoch": f"{run.validation_rows:,}",
        "Test windows scored": f"{run.scored_windows:,} of {run.test_windows:,}" if scored else "",
        "Most work, TFLOP": f"{total:,.0f}" if total >= 10 else f"{total:.2g}",
        **{f"  in {name}": f"{share:.1%}" if share else "" for name, share in shares.items()},
        "Peak memory of each GPU": spelt_bytes(on_device) if on_device else "",
        "Peak host memory of each rank": spelt_bytes(on_host),
    }


def show_plans(
    tables: Iterable[tuple[str, "Panel", dict[str, Config]]],
    kind: DeviceKind | None,
    ranks: int,
    *,
    tested: bool = True,
    trials: bool = False,
) -> None:
    """A table for each title, with a column for each of its configs.

    A plan for the kind of device that this machine has is also checked against the machine.
    """
    import torch

    from distdiff.fitting.dry_run import dry_run
    from distdiff.runtime.hardware import best_device

    present = best_device()
    device = torch.device(kind or present.type)
    for title, panel, configs in tables:
        runs = [dry_run(config, panel, device, ranks) for config in configs.values()]
        columns = [_column(run, scored=tested and run is runs[0], trial=trials) for run in runs]
        rows = [[name, *(one[name] for one in columns)] for name in columns[0] if columns[0][name]]
        out.print(grid([[f"{title}, {ranks} x {device.type}", *configs], *rows]), "")
        for run in runs if device.type == present.type else ():
            run.footprint.check(present)
    say("Nothing was trained or written. The memory is an estimate.")


def plan_training(config: Config, kind: DeviceKind | None, ranks: int | None) -> None:
    """Under a launcher, the main process plans for the ranks that were started."""
    from distdiff.registry.choice import member_configs
    from distdiff.runtime.launch import launched_ranks
    from distdiff.sources import load_panel
    from distdiff.training.preparation import with_network

    if os.environ.get("RANK", "0") != "0":
        return
    members = member_configs(with_network(config, panel := load_panel(config)))
    configs = {"the run": config} | {f"member {n}": one for n, one in enumerate(members, 2)}
    title = f"{dataset_title(source_name(config))} {config.data.horizon}"
    show_plans([(title, panel, configs)], kind, ranks or launched_ranks())
