"""Each check returns how far two results lie apart that should be the same."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from distdiff.config import Config, changed
from distdiff.data.panel import Panel
from distdiff.diffusion.grid import FULL
from distdiff.methods.weights import as_real
from distdiff.runtime.agreement import distance
from distdiff.runtime.ranks import Ranks
from distdiff.training.checkpoints import load_checkpoint, on_cpu, save_checkpoint
from distdiff.training.trainer import Trainer

_T_DELTA, _ROWS, _SAMPLES = 350, 8, 4
_NUDGE = 0.02  # of each weight, since those that start at zero would hide whole branches


def _apart(ours: Tensor, reference: Tensor) -> float:
    return distance([ours.cpu()], [reference.cpu()]) if ours.isfinite().all() else math.inf


def _gradient(trainer: Trainer) -> Tensor:
    optimiser = trainer.stepper.optimiser
    found = [as_real(weight.grad) for weight in optimiser.weights if weight.grad is not None]
    return torch.cat([one.flatten() for one in found]) / optimiser.scaler.get_scale()


def _weights(trainer: Trainer) -> Tensor:
    return torch.cat([weight.flatten() for weight in trainer.stepper.optimiser.views])


def _switch_off_dropout(network: nn.Module) -> None:
    """Dropout draws differently on each device and rank, so the comparisons do without it."""
    for module in network.modules():
        if isinstance(module, nn.modules.dropout._DropoutNd):
            module.p = 0.0
        elif isinstance(module, nn.MultiheadAttention | nn.RNNBase):
            module.dropout = 0.0


@dataclass
class FamilyCheck:
    """One family on the ranks' devices, and as a reference alone on the CPU in float32."""

    config: Config
    panel: Panel
    ranks: Ranks

    def trainer(self, *, reference: bool = False) -> Trainer:
        plain = {"runtime.precision": "float32", "runtime.compile": False}
        config = changed(self.config, plain if reference else {})
        trainer = Trainer(
            config, self.panel, Ranks.alone(torch.device("cpu")) if reference else self.ranks
        )
        optimiser = trainer.stepper.optimiser
        _switch_off_dropout(trainer.stepper.live)
        for weights in (optimiser.views, optimiser.averages):
            generator = torch.Generator().manual_seed(0)
            for weight in weights:
                weight.add_(_NUDGE * torch.randn(weight.shape, generator=generator).to(weight))
        if optimiser.scaler.is_enabled():  # the usual first scale overflows on purpose
            optimiser.scaler.load_state_dict(optimiser.scaler.state_dict() | {"scale": 128.0})
        return trainer

    def step(self) -> float:
        trainers = self.trainer(), self.trainer(reference=True)
        for trainer in trainers:
            trainer.stepper(0, _T_DELTA)
        return _apart(*map(_gradient, trainers))

    def forecast(self) -> float:
        results = []
        for trainer in (self.trainer(), self.trainer(reference=True)):
            windows, member = trainer.dataset.validation, trainer.member
            batch = windows.gather(windows.evenly_spaced(_ROWS))
            parts = *member.forecast(batch), member.paths(batch, _SAMPLES, stop=FULL)
            results.append([part for part in parts if part is not None])
        return max(map(_apart, *results))

    def gradients(self) -> float:
        (trainer := self.trainer()).stepper(0, _T_DELTA)
        each = self.ranks.each(_gradient(trainer))
        return _apart(each, each[:1].expand_as(each))

    def t_delta(self) -> float:
        pilot = self.trainer().run_pilot()
        each = self.ranks.each(torch.tensor([pilot.t_delta, *pilot.breakpoints]).float())
        return _apart(each, each[:1].expand_as(each))

    def checkpoint(self) -> float:
        first, second = self.trainer(), self.trainer()
        first.run_steps(2)
        groups, record = first.state()

        def through_a_file() -> tuple:
            with tempfile.TemporaryDirectory() as folder:
                save_checkpoint(Path(folder), 2, on_cpu(groups), record)
                return load_checkpoint(Path(folder)) or ()

        second.restore(*self.ranks.from_main(through_a_file))
        before, moves = _weights(first), []
        for trainer in (first, second):
            trainer.run_steps(1)
            moves.append(_weights(trainer) - before)
        return _apart(*moves)


@dataclass(frozen=True)
class Check:
    claim: str
    measure: Callable[[FamilyCheck], float]
    limits: tuple[float, float]
    """The largest distance that passes in float32, and in half precision."""
    remedy: str


_PRECISION = "Try --set runtime.precision=float32. If that fails too, try another GPU or torch."
_NETWORK = "Launch with `accelerate launch --multi_gpu`, and see NCCL_DEBUG=INFO."
CHECKS = (
    Check("step equals one CPU's", FamilyCheck.step, (0.01, 0.1), _PRECISION),
    Check("forecast equals the CPU's", FamilyCheck.forecast, (0.005, 0.05), _PRECISION),
    Check("ranks' gradients agree", FamilyCheck.gradients, (1e-6, 1e-6), _NETWORK),
    Check("ranks' t_delta agree", FamilyCheck.t_delta, (0, 0), _NETWORK),
    Check(
        "checkpoint resumes",
        FamilyCheck.checkpoint,
        (0.02, 0.1),
        "Check that the temporary folder (TMPDIR) has room, and reinstall safetensors.",
    ),
)
