"""The memory that a planned run will need, and whether the machine has it."""

from typing import NamedTuple

import torch

from distdiff.data.dataset import Dataset
from distdiff.errors import DistdiffError, warn
from distdiff.evaluation.forecasts import sample_rows
from distdiff.methods.inference import Inference
from distdiff.networks.quantiles import LEVELS
from distdiff.runtime.hardware import device_bytes, host_bytes, spelt_bytes, working_bytes
from distdiff.training.plan import Plan
from distdiff.training.step import passes_per_step, training_bytes

_FLOAT = torch.float32.itemsize
_LIBRARIES = 0.5e9  # of a process that has imported torch, pandas and Accelerate
_CUDA_ON_HOST, _CUDA_ON_DEVICE = 2e9, 1e9  # assumed, for its libraries, context and NCCL
_PANEL_COPIES = 2.5  # of float64 values: as read, and while they are parsed or sent to the ranks
_WEIGHT_COPIES = 8  # kept, live and best; the gradient, DDP's, Adam's two, and a checkpoint's
_SAMPLE_COPIES = 8  # of the calibration's forecasts, while they are combined and corrected
_DOUBT = 0.25  # by which an estimate may be off


class Need(NamedTuple):
    size: float  # bytes
    what: str
    remedy: str


class Footprint(NamedTuple):
    """What one rank holds at its peak. On a CPU, the device is the host."""

    device: list[Need]
    host: list[Need]

    @classmethod
    def of(
        cls, inference: Inference, dataset: Dataset, plan: Plan, device: torch.device, ranks: int
    ) -> "Footprint":
        method, config, windows = inference.method, inference.config, dataset.train
        tables = windows.panel.covariates, windows.panel.cycles
        values = windows.panel.values.numel() + sum(one[0].numel() for one in tables if one)
        weights = sum(one.numel() * one.element_size() for one in method.parameters())
        data, smaller = "the data", "Give fewer series or a shorter history"

        rows = -(-plan.batch_rows // method.rows_per_window // ranks) * method.rows_per_window
        rows = -(-rows // passes_per_step(method, config, rows, device))
        split = "Lower the batch, or set training.accumulation=null with a lower runtime.memory_mb"
        step = Need(rows * training_bytes(method), f"a training pass of {rows:,} rows", split)
        ways = {
            "pilot.samples": ((plan.final_pilot or plan.pilot).samples, 0),
            "model.samples": (inference.draws, 0),
            "evaluation.samples": (inference.draws, config.evaluation.samples),
        }
        each = {key: inference.bytes_per_index(windows, *way, device) for key, way in ways.items()}
        # A chunk fills the working memory, unless one forecast is larger or all are smaller.
        memory, key = (
            working_bytes(config.runtime.memory_mb, device),
            max(each, key=each.__getitem__),
        )
        chunk = max(each[key], min(memory, each[key] * len(windows)))
        fewer = f"Lower {key if each[key] > memory else 'runtime.memory_mb'}"
        # Training and sampling take turns, but a CUDA graph keeps the memory of its step.
        turns = [step, Need(chunk, "a chunk of sampling", fewer)]
        replayed = device.type == "cuda" and ranks == 1 and config.runtime.graphs
        held = sample_rows(windows.horizon, dataset.validation.context)
        sample = min(held, dataset.validation.rows) * windows.horizon
        calibration = Need(
            _SAMPLE_COPIES * _FLOAT * (1 + len(LEVELS)) * sample, "calibration", smaller
        )
        on_device = [
            Need(_FLOAT * values, data, smaller),
            Need(
                _WEIGHT_COPIES * weights,
                "the weights and their optimiser",
                "Take a smaller network",
            ),
            *(turns if replayed else [max(turns)]),
        ]
        on_host = [
            Need(_LIBRARIES, "the libraries", "Start fewer ranks on a machine"),
            Need(_PANEL_COPIES * dataset.panel.values.nbytes, data, smaller),
            calibration,
        ]
        if device.type == "cpu":
            return cls([], on_host + on_device)
        cuda = "CUDA", "Start fewer ranks on a machine"
        return cls(
            [*on_device, calibration, Need(_CUDA_ON_DEVICE, *cuda)],
            [*on_host, Need(_CUDA_ON_HOST, *cuda)],
        )

    @property
    def sizes(self) -> tuple[float, float]:
        """Bytes on the device, and on the host."""
        return sum(need.size for need in self.device), sum(need.size for need in self.host)

    def check(self, device: torch.device) -> None:
        """Refuse a run that clearly cannot fit this machine, and warn of one that may not."""
        places = ("the GPU", device_bytes(device)), ("the host", host_bytes())
        for needs, size, (place, room) in zip(self, self.sizes, places, strict=True):
            if size > room:
                largest = max(needs)
                problem = (
                    f"out of memory: it needs about {spelt_bytes(size)} on {place}, where each "
                    f"rank has {spelt_bytes(room)}. Of that, {spelt_bytes(largest.size)} are for "
                    f"{largest.what}. {largest.remedy}."
                )
                if size * (1 - _DOUBT) > room:
                    raise DistdiffError(f"This run would run {problem}")
                warn(f"This run may run {problem}")
