"""Replay a training step as one CUDA graph, once that is shown to give the eager step's result.

A small step takes longer to launch than to compute, and a graph launches all its kernels at once.
But it repeats only what ran on the device, and nothing that Python decided.
"""

import pickle
import random
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from operator import is_
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from distdiff.methods.weights import Tensors
from distdiff.networks.constants import held_constants
from distdiff.runtime.agreement import distance
from distdiff.training.optimiser import Optimiser

Step = Callable[[], tuple[Tensor, Tensors]]
Seeded = Callable[[], AbstractContextManager[None]]
# A GPU adds in any order, so two eager steps differ too. A replay may differ by a few times that.
_TIMES_THE_NOISE, _ROUNDING = 4, 1e-3
_WAIT = "called a synchronizing CUDA operation"


class NotReplayableError(Exception):
    """The message says why."""


def _attributes(network: nn.Module) -> list[Any]:
    return tree_leaves([vars(part) for part in network.modules()])


def _host_generators(attributes: list[Any]) -> bytes:
    """The states of the process's generators, and of any that the network holds itself."""
    torchs = torch.default_generator, *(x for x in attributes if isinstance(x, torch.Generator))
    kinds = random.Random | np.random.Generator | np.random.RandomState
    others = (
        random.getstate(),
        np.random.get_state(),
        [x for x in attributes if isinstance(x, kinds)],
    )
    return b"".join(one.get_state().numpy().tobytes() for one in torchs) + pickle.dumps(others)


def watched_on_the_host(network: nn.Module, step: Step) -> tuple[tuple[Tensor, Tensors], str]:
    """Take a step, and say what it changed on the host, where a replay would change nothing."""
    generators = _host_generators(attributes := _attributes(network))
    result, after = step(), _attributes(network)
    if len(after) != len(attributes) or not all(map(is_, after, attributes)):
        return result, "The network changes its own attributes in a step."
    if _host_generators(attributes) != generators:
        return result, "A step draws random numbers on the CPU."
    return result, ""


@contextmanager
def _without_waits() -> Iterator[None]:
    """A wait would spoil the capture, and a spoilt capture is hard to recover from."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode(before)
    if wait := next((one for one in caught if _WAIT in str(one.message)), None):
        raise NotReplayableError(f"A step waits for the device at {wait.filename}:{wait.lineno}.")


@contextmanager
def _undone(network: nn.Module, optimiser: Optimiser) -> Iterator[list[Tensor]]:
    """Put back in place all that a step changes. Yields the weights as they were."""
    own = [one.detach() for one in _attributes(network) if isinstance(one, Tensor) and one.is_cuda]
    known = {id(one) for one in optimiser.tensors()}
    saved = [(one, one.clone()) for one in (*optimiser.tensors(), *own)]
    try:
        yield [copy for _, copy in saved[: len(optimiser.views)]]
    finally:
        for one, copy in saved:
            if not one.equal(copy):  # a constant may be a view that cannot be written to
                one.copy_(copy)
        for one in optimiser.tensors():
            if id(one) not in known:  # Adam's state of a weight that no step had reached
                one.zero_()


@dataclass
class Replay:
    """A captured step.

    Its outputs are always the same tensors, so the next step overwrites them.
    """

    graph: torch.cuda.CUDAGraph
    outputs: tuple[Tensor, Tensors]
    constants: list[object]
    """The graph reads them, so they must outlive their cache."""

    def __call__(self) -> tuple[Tensor, Tensors]:
        self.graph.replay()
        return self.outputs


def _capture(step: Step, stream: torch.cuda.Stream) -> Replay:
    graph, generator = torch.cuda.CUDAGraph(), torch.cuda.default_generators[stream.device.index]
    sound = generator.clone_state()
    try:
        with (
            held_constants() as constants,
            torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"),
        ):
            outputs = step()
    except Exception:
        generator.graphsafe_set_state(sound)  # or it would refuse to draw outside a capture
        raise
    return Replay(graph, outputs, constants)


def checked_replay(step: Step, seeded: Seeded, network: nn.Module, optimiser: Optimiser) -> Replay:
    """Capture the step, and compare its replay with it. Weights and optimiser end as they began."""

    def effects(take: Step) -> list[list[Tensor]]:
        """The timesteps, the losses, the gradients and the weights' moves."""
        with _undone(network, optimiser) as before, seeded():
            outputs = [one.clone() for one in tree_leaves(take())]
            moves = torch._foreach_sub(optimiser.views, before)
            gradients = [one.grad.clone() for one in optimiser.views if one.grad is not None]
        return [outputs[:1], outputs[1:], gradients, list(moves)]

    def never_waiting() -> tuple[Tensor, Tensors]:
        with _without_waits():
            return step()

    device = optimiser.views[0].device
    stream, usual = torch.cuda.Stream(device), torch.cuda.current_stream(device)
    stream.wait_stream(usual)
    try:
        with torch.cuda.stream(stream):  # libraries set up their workspace for each stream
            eager, again = effects(step), effects(never_waiting)
            replay = _capture(step, stream)
            replayed = effects(replay)
            apart, noise = (list(map(distance, other, eager)) for other in (replayed, again))
    finally:
        usual.wait_stream(stream)
    if not noise[1] <= _ROUNDING:
        raise NotReplayableError("Two eager steps from the same state give different losses.")
    for ours, theirs in zip(apart, noise, strict=True):
        if not ours <= _TIMES_THE_NOISE * theirs + _ROUNDING < torch.inf:
            raise NotReplayableError(f"A replayed step differs from the eager one by {ours:.2g}.")
    return replay
