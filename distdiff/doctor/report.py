"""Run the checks and the timings, and gather what they say."""

import math
import platform
import socket
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import torch

from distdiff.config import Config, build_config, changed
from distdiff.config.catalogue import SHIPPED_PRIOR
from distdiff.data.panel import Panel
from distdiff.doctor.checks import CHECKS, Check, FamilyCheck
from distdiff.errors import DistdiffError, counted
from distdiff.methods.registry import NETWORKS
from distdiff.runtime.agreement import in_one_line
from distdiff.runtime.hardware import unusable_gpus
from distdiff.runtime.ranks import Ranks
from distdiff.settings import Settings
from distdiff.sources.demo import synthetic_panel
from distdiff.training.trainer import Trainer

Record = dict[str, Any]
_LIBRARIES = ("distdiff", "torch", "accelerate", "ray", "optuna", "pandas", "numpy")
_SCRATCH: Settings = {"model.prior": "none"}
_FROM_PRIOR: Settings = {"model.prior": SHIPPED_PRIOR, "data.horizon": 24}
_PRESETS: dict[str, Settings] = {
    "default": _SCRATCH,
    "default, from the prior": _FROM_PRIOR,
    "paper": {"preset": "paper"},
    "large": {"preset": "large"},
}
_LARGE_ROWS_ON_CPU, _TIMED_SECONDS = 64, 1.5


def _machine(ranks: Ranks, asked: Config) -> Record:
    device, host = ranks.device, socket.gethostname()
    name = f"CPU ({counted(torch.get_num_threads(), 'thread')})"
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else name
    versions = {"python": platform.python_version(), **{one: version(one) for one in _LIBRARIES}}
    return {
        "versions": versions | {"cuda": torch.version.cuda},
        "devices": ranks.map(lambda _: f"{name} on {host}", range(ranks.size)),
        "precision": ranks.precision(asked.runtime.precision),
    }


def _attempt(work: Callable[[], float]) -> tuple[float, str]:
    try:
        return work(), ""
    except (RuntimeError, OSError, DistdiffError) as error:
        return math.nan, in_one_line(error)


def _verdict(family: str, subject: FamilyCheck, check: Check) -> Record:
    ranks = subject.ranks
    limit = check.limits[ranks.precision(subject.config.runtime.precision) != "float32"]
    own = _attempt(lambda: check.measure(subject))
    results = ranks.map(lambda _: own, range(ranks.size))
    apart, cause = max(results, key=lambda result: (math.isnan(result[0]), result[0]))
    record = {"family": family, "check": check.claim, "passed": apart <= limit, "limit": limit}
    record["difference"] = apart if math.isfinite(apart) else None
    return record | ({} if apart <= limit else {"remedy": f"{cause} {check.remedy}".strip()})


def _rows_per_second(config: Config, panel: Panel, ranks: Ranks, record: Record) -> float:
    """Time some steps, and note in the record whether they are replayed."""
    trainer, steps, seconds = Trainer(config, panel, ranks), 0, 0.0
    trainer.run_steps(3)  # compiles, captures the graph, and lets DDP arrange its buckets
    record.setdefault("graphs", trainer.stepper.shortcuts["graphs"])
    while seconds < _TIMED_SECONDS and steps < trainer.plan.total_steps // 3:
        started, count = time.perf_counter(), max(steps, 1)
        trainer.run_steps(count)
        took = ranks.each(torch.tensor(time.perf_counter() - started)).max()
        steps, seconds = steps + count, seconds + float(took)
    return steps * trainer.plan.batch_rows / seconds


def _timing(name: str, asked: Config, panel: Panel, ranks: Ranks, *, compiled: bool) -> Record:
    config = build_config(_PRESETS[name], asked.asked)
    if config.training.scale is None:  # its batch follows the ranks, but is too much for a CPU
        rows = {"batch_size": _LARGE_ROWS_ON_CPU} if ranks.device.type == "cpu" else {}
        config = changed(config, {"training": {"scale": ranks.size, "epochs": 999} | rows})
    record: Record = {"preset": name, "compiled": None}
    for key in ("eager", "compiled")[: 1 + compiled]:
        timed = changed(config, {"runtime.compile": key == "compiled"})
        speed, cause = _attempt(lambda: _rows_per_second(timed, panel, ranks, record))  # noqa: B023
        record |= {key: None, "error": cause} if cause else {key: round(speed)}
    return record


def diagnose(asked: Config, ranks: Ranks, *, compiled: bool, progress: Callable) -> Record:
    """`asked` holds the user's runtime settings. Timings are in rows per second."""
    panel = synthetic_panel(2000, 7)
    checks: list[Record] = []
    timings: list[Record] = []
    families = {"patch": _SCRATCH, "prior": _FROM_PRIOR} | {
        n: {"model.network": n} for n in NETWORKS.plugged_in
    }
    small = {"training.batch_size": 32 * ranks.size, "pilot.windows": 8 * ranks.size}
    small |= {"pilot.samples": 4}
    total = len(families) * len(CHECKS) + len(_PRESETS)
    if problem := unusable_gpus():
        checks.append(
            {"family": "", "check": "torch can use the GPUs", "passed": False, "remedy": problem}
        )
    for family, settings in families.items():
        subject = FamilyCheck(build_config(settings, asked.asked, small), panel, ranks)
        for check in CHECKS:
            progress("Checking", len(checks), total)
            checks.append(_verdict(family, subject, check))
    for name in _PRESETS:
        progress("Checking", len(checks) + len(timings), total)
        timings.append(_timing(name, asked, panel, ranks, compiled=compiled))
    passed = all(check["passed"] for check in checks)
    return _machine(ranks, asked) | {"checks": checks, "timings": timings, "passed": passed}
