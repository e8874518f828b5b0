"""A training step against plain eager float32, its share of the peak, and projected scaling."""

import copy
import statistics
from collections.abc import Callable
from functools import partial
from itertools import count

import torch
from torch import Tensor, nn

from benchmarks.measuring import (
    DEVICE,
    PRECISIONS,
    T_DELTA,
    Tables,
    interleaved,
    milliseconds,
    ratio,
    stepping,
    trainer_for,
)
from distdiff.methods.base import Method
from distdiff.methods.cost import training_flops
from distdiff.networks.attention import Attention, fused_attention
from distdiff.networks.dropout import Dropout
from distdiff.training.step import TrainingLoss
from distdiff.training.trainer import Trainer

PEAK_SIZE = 1024 if DEVICE.type == "cpu" else 8192
# Assumed, not measured: a GPU's sustained FLOPS and the least time that Python needs for a step,
# then the ring's bytes per second and seconds per hop within one machine and across eight.
_GPU_FLOPS, _LEAST_STEP = 30e12, 0.010
_RINGS = {8: (100e9, 3e-6), 64: (10e9, 10e-6)}


def _plain_attention(self: Attention, x: Tensor, source: Tensor) -> Tensor:
    return self.out(
        fused_attention(self.query(x), self.key(source), self.value(source), self.heads)
    )


def plain_network(trainer: Trainer) -> Method:
    """A copy with torch's stock dropout and attention."""
    network = copy.deepcopy(trainer.method)
    stock: dict[type, Callable] = {Dropout: nn.Dropout.forward, Attention: _plain_attention}
    for module in network.modules():
        if type(module) in stock:
            module.forward = partial(stock[type(module)], module)
    return network


def plain_step(trainer: Trainer) -> Callable[[], None]:
    """The same network and loss with torch's stock layers and Adam, in float32."""
    network, stepper = plain_network(trainer), trainer.stepper
    objective, t_delta = (
        TrainingLoss(network, trainer.config),
        torch.tensor([T_DELTA], device=DEVICE),
    )
    optimiser, steps = torch.optim.Adam(objective.to(DEVICE).train().parameters()), count()

    def step() -> None:
        optimiser.zero_grad()
        number = next(steps)
        for slots in stepper.passes:
            batch = stepper.batches(number, slots)
            torch.stack(list(objective(batch, batch.key, t_delta)[1].values())).mean().backward()
        optimiser.step()

    return step


def _flops(trainer: Trainer) -> int:
    return trainer.config.training.batch_size * training_flops(trainer.method)


def _projection(trainer: Trainer) -> list[list[str]]:
    """Each GPU keeps its rows, and the ring all-reduce is not overlapped with compute."""
    size = sum(p.numel() * p.element_size() for p in trainer.method.parameters())
    table = [["Rows per GPU", "GFLOP per step", "Gradient MB", *(f"{n} GPUs" for n in _RINGS)]]
    for times in (1, 16, 128):
        compute = max(times * _flops(trainer) / _GPU_FLOPS, _LEAST_STEP)
        rings = {n: 2 * (n - 1) * (size / n / rate + hop) for n, (rate, hop) in _RINGS.items()}
        gains = [f"{n * compute / (compute + ring):.1f}x" for n, ring in rings.items()]
        rows = times * trainer.config.training.batch_size
        table.append(
            [f"{rows:,}", f"{times * _flops(trainer) / 1e9:,.0f}", f"{size / 1e6:.1f}", *gains]
        )
    return table


def run() -> Tables:
    trainers = {p: trainer_for({"preset": "paper", "runtime.precision": p}) for p in PRECISIONS}
    works: dict[str, Callable[[], object]] = {"plain": plain_step(trainers["float32"])}
    for name, trainer in trainers.items():
        square = torch.randn(PEAK_SIZE, PEAK_SIZE, device=DEVICE, dtype=getattr(torch, name))
        works |= {name: stepping(trainer), f"{name} peak": partial(torch.mm, square, square)}
    times = interleaved(works, rounds=7, least_seconds=1.0)

    table = [["Training step, paper preset", "ms", "Speed-up", "GFLOPS", "Of the peak"]]
    table.append(["plain eager float32", milliseconds(times["plain"]), "", "", ""])
    for name, trainer in trainers.items():
        peak = 2 * PEAK_SIZE**3 / min(times[f"{name} peak"])
        achieved = _flops(trainer) / statistics.median(times[name])
        speed = milliseconds(times[name]), ratio(times["plain"], times[name])
        share = f"{achieved / peak:.0%} of {peak / 1e9:,.0f}"
        table.append([name, *speed, f"{achieved / 1e9:,.0f}", share])
    return {"step": table, "projection": _projection(trainers["float32"])}
