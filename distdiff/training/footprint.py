"""The memory that a planned run will need, and whether the machine has it."""

from typing import NamedTuple

import torch

from distdiff.data.dataset import Dataset
from distdiff.errors import DistdiffError, warn
from distdiff.evaluation.validation import sample_rows
from distdiff.methods.cost import training_bytes
from distdiff.model.member import Member
from distdiff.networks.quantiles import LEVELS
from distdiff.runtime.hardware import device_bytes, host_bytes, spelt_bytes, working_bytes
from distdiff.training.plan import Plan
from distdiff.training.step import passes_per_step

_FLOAT = torch.float32.itemsize
_LIBRARIES = 0.5e9  # of a process that has imported torch, pandas and Accelerate
_CUDA_ON_HOST, _CUDA_ON_DEVICE = 2e9, 1e9  # assumed, for its libraries, context and NCCL
_PANEL_COPIES = 2.5  # of float64 values: as read, and while they are parsed or sent to the ranks
_WEIGHT_COPIES = 8  # kept, live and best; the gradient, DDP's, Adam's two, and a checkpoint's
_SAMPLE_COPIES = 8  # of the calibration's forecasts, while they are combined and corrected
_DOUBT = 0.25  # by which an estimate may be off

_LESS_DATA = "Give fewer series or a shorter history"
_FEWER_RANKS = "Start fewer ranks on a machine"
_SMALLER_STEP = "Lower the batch, or set training.accumulation=null with a lower runtime.memory_mb"


class Need(NamedTuple):
    size: float  # bytes
    what: str
    remedy: str


def memory_needs(
    network: Member, dataset: Dataset, plan: Plan, device: torch.device, ranks: int
) -> dict[str, list[Need]]:
    """List what one rank holds at its peak, on the host and on any GPU."""
    method, config, windows = network.method, network.config, dataset.train
    rows = -(-plan.batch_rows // method.rows_per_window // ranks) * method.rows_per_window
    rows = -(-rows // passes_per_step(method, config, rows, device))
    step = Need(
        rows * training_bytes(method).of(1), f"a training pass of {rows:,} rows", _SMALLER_STEP
    )
    # A chunk fills the working memory, unless one forecast is larger or all are smaller.
    each, key = max(
        (
            network.bytes_per_index(windows, (plan.final_pilot or plan.pilot).samples),
            "pilot.samples",
        ),
        (network.bytes_per_index(windows, network.draws), "model.samples"),
        (
            network.bytes_per_index(windows, network.draws, config.evaluation.samples),
            "evaluation.samples",
        ),
    )
    memory = working_bytes(config.runtime.memory_mb, device)
    fewer = f"Lower {key if each > memory else 'runtime.memory_mb'}"
    chunk = Need(max(each, min(memory, each * len(windows))), "a chunk of sampling", fewer)
    # Training and sampling take turns, but a CUDA graph keeps the memory of its step.
    replayed = device.type == "cuda" and ranks == 1 and config.runtime.graphs
    tables = windows.panel.values, *(table.values for table in windows.panel.by_step.values())
    weights = _WEIGHT_COPIES * sum(one.nbytes for one in method.parameters())
    on_device = [
        Need(sum(table.nbytes for table in tables), "the data", _LESS_DATA),
        Need(weights, "the weights and their optimiser", "Take a smaller network"),
        *([step, chunk] if replayed else [max(step, chunk)]),
    ]
    held = min(sample_rows(windows.horizon, dataset.validation.context), dataset.validation.rows)
    quantiles = _FLOAT * (1 + len(LEVELS)) * held * windows.horizon
    on_host = [
        calibration := Need(_SAMPLE_COPIES * quantiles, "calibration", _LESS_DATA),
        Need(_LIBRARIES + _CUDA_ON_HOST * (device.type == "cuda"), "the libraries", _FEWER_RANKS),
        Need(_PANEL_COPIES * dataset.panel.values.nbytes, "the data", _LESS_DATA),
    ]
    if device.type == "cpu":
        return {"host": on_host + on_device}
    return {
        "GPU": [*on_device, calibration, Need(_CUDA_ON_DEVICE, "CUDA", _FEWER_RANKS)],
        "host": on_host,
    }


def check_memory(needs: dict[str, list[Need]], device: torch.device) -> None:
    """Refuse a run that clearly cannot fit this machine, and warn of one that may not."""
    for place, own in needs.items():
        size, largest = sum(need.size for need in own), max(own)
        if size > (room := host_bytes() if place == "host" else device_bytes(device)):
            problem = (
                f"out of memory: it needs about {spelt_bytes(size)} on the {place}, where each "
                f"rank has {spelt_bytes(room)}. Of that, {spelt_bytes(largest.size)} are for "
                f"{largest.what}. {largest.remedy}."
            )
            if size * (1 - _DOUBT) > room:
                raise DistdiffError(f"This run would run {problem}")
            warn(f"This run may run {problem}")
