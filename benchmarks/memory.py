"""The plans of the paper's largest runs, and their estimate of memory beside a measured peak."""

import json
import os
import tempfile
from itertools import product
from pathlib import Path

import torch

from benchmarks.generated import write_lookalike
from benchmarks.measuring import Tables, command
from benchmarks.ranks import two_ranks
from distdiff.config import build_config
from distdiff.config.catalogue import dataset_title
from distdiff.runtime.cluster import loopback_interface
from distdiff.sources import load_panel
from distdiff.training.dry_run import dry_run

# Each rank notes Linux's own mark of its peak: `ru_maxrss` would inherit the launcher's.
_TRAIN = """
import atexit, os, pathlib, re
from distdiff.cli import main
status, note = pathlib.Path("/proc/self/status"), pathlib.Path(__file__).with_name("peak")
peak = lambda: re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]
atexit.register(lambda: note.with_suffix("." + os.environ["RANK"]).write_text(peak()))
main()
"""
# Two steps of a batch that fills the working memory. A pass of the full batch is no larger.
_SHORT = {"data.dataset": "traffic", "training.max_steps": 2, "training.scale": 1}
_MEASURED = {
    "large, 720": {"preset": "large", "data.horizon": 720, "training.batch_size": 2048},
    "paper, 96": {
        **{"preset": "paper", "data.horizon": 96, "training.batch_size": 2048},
        **{"evaluation.mean": "centre", "evaluation.samples": 10},
    },
}


def _plans() -> list[list[str]]:
    header = ["Data", "Preset", "Horizon", "GPUs", "Most steps", "Windows scored"]
    table = [[*header, "GB of a GPU", "GB of the host, a rank"]]
    for name in ("electricity", "traffic"):
        panel = load_panel(build_config({"data.dataset": name}))
        for preset, horizon, ranks in product(("paper", "large"), (96, 720), (1, 8, 64)):
            config = build_config({"data.dataset": name, "preset": preset, "data.horizon": horizon})
            run = dry_run(config, panel, torch.device("cuda"), ranks)
            counts = horizon, ranks, run.plan.total_steps, run.scored_windows
            sizes = (f"{size / 1e9:.1f}" for size in run.memory.values())
            table.append([dataset_title(name), preset, *(f"{n:,}" for n in counts), *sizes])
    return table


def _peaks(folder: Path) -> list[list[str]]:
    (script := folder / "train.py").write_text(_TRAIN)
    header = ["Two CPU ranks", "Windows validated and scored", "Estimate, GB", "Peak, GB"]
    table = [[*header, "Peak over estimate"]]
    panel = load_panel(build_config(_SHORT))
    for (name, own), windows in product(_MEASURED.items(), (2, 20)):
        whole = dry_run(build_config(_SHORT, own), panel, torch.device("cpu"), 2)
        sizes = {"training.validation_rows": windows * len(panel)}
        settings = _SHORT | own | sizes | {"evaluation.stride": -(-whole.test_windows // windows)}
        planned = dry_run(build_config(settings), panel, torch.device("cpu"), 2)
        flags = [f"--set={key}={value}" for key, value in settings.items()]
        flags += ["--out", str(run := folder / "run"), "--overwrite"]
        command(*two_ranks(), script, "train", *flags, GLOO_SOCKET_IFNAME=loopback_interface())
        scored, estimate = (
            json.loads((run / "metrics.json").read_text()),
            planned.memory["host"],
        )
        peak = max(int(path.read_text()) for path in folder.glob("peak*")) * 1024
        figures = (f"{figure:.2f}" for figure in (estimate / 1e9, peak / 1e9, peak / estimate))
        table.append([name, str(scored["windows"]), *figures])
    return table


def run() -> Tables:
    before = os.environ.copy()
    with tempfile.TemporaryDirectory() as folder:
        for name in ("electricity", "traffic"):
            write_lookalike(name, Path(folder))
        os.environ["DISTDIFF_DATA"] = folder
        try:
            return {"plans": _plans(), "memory": _peaks(Path(folder))}
        finally:
            os.environ.clear()
            os.environ.update(before)
