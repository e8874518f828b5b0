"""`--dry-run`, for `train` and `tune`."""

import os

import torch

from distdiff.config import Config
from distdiff.config.catalogue import dataset_title
from distdiff.config.loading import source_name
from distdiff.data.panel import Panel
from distdiff.display.terminal import grid, out, say
from distdiff.model.resolve import member_configs, with_network
from distdiff.runtime.hardware import best_device, spelt_bytes
from distdiff.runtime.launch import launched_ranks
from distdiff.sources import load_panel
from distdiff.training.dry_run import DryRun, dry_run
from distdiff.training.footprint import check_memory


def _column(run: DryRun, *, scored: bool, trial: bool) -> dict[str, str]:
    left_out = ["the final pilot"] * trial + ["test scores"] * (not scored)
    flops = {name: 0 if name in left_out else own for name, own in run.flops.items()}
    plan, total = run.plan, sum(flops.values())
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
        "Most work, TFLOP": f"{total / 1e12:,.0f}" if total >= 1e13 else f"{total / 1e12:.2g}",
        **{f"  in {name}": f"{own / total:.1%}" if own else "" for name, own in flops.items()},
        "Peak memory of each GPU": spelt_bytes(run.memory["GPU"]) if "GPU" in run.needs else "",
        "Peak host memory of each rank": spelt_bytes(run.memory["host"]),
    }


def show_plan(
    title: str,
    panel: Panel,
    configs: dict[str, Config],
    kind: str | None,
    ranks: int,
    *,
    tested: bool = True,
    trial: bool = False,
) -> None:
    """Print a table with a column for each config, of which only the first may be tested."""
    device = torch.device(kind or best_device().type)
    runs = [dry_run(config, panel, device, ranks) for config in configs.values()]
    columns = [_column(run, scored=tested and run is runs[0], trial=trial) for run in runs]
    rows = [[name, *(one[name] for one in columns)] for name in columns[0] if columns[0][name]]
    out.print(grid([[f"{title}, {ranks} x {device.type}", *configs], *rows]), "")
    for run in runs if device.type == best_device().type else ():
        check_memory(run.needs, device)
    say("Nothing was trained or written. The memory is an estimate.")


def plan_training(config: Config, kind: str | None, ranks: int | None) -> None:
    """Under a launcher, the main process plans for the ranks that were started."""
    if os.environ.get("RANK", "0") == "0":
        panel = load_panel(config)
        members = member_configs(with_network(config, len(panel.values)))
        configs = {"the run": config} | {f"member {n}": one for n, one in enumerate(members, 2)}
        title = f"{dataset_title(source_name(config))} {config.data.horizon}"
        show_plan(title, panel, configs, kind, ranks or launched_ranks())
