"""Random numbers as a pure function of a key, so that no batch, rank or device changes them.

Each key seeds a SplitMix64 stream (Steele, Lea and Flood, 2014) in wrapping int64 arithmetic.
"""

import hashlib
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))
_GLOBAL_GENERATOR = threading.RLock()


def derive(*labels: int | str) -> int:
    """A 63-bit number that depends on every label."""
    return int.from_bytes(hashlib.blake2b(repr(labels).encode(), digest_size=8).digest()) >> 1


def _fold(x: Tensor, bits: int) -> Tensor:
    """x ^= x >> bits, as unsigned numbers shift."""
    return x.bitwise_xor_((x >> bits).bitwise_and_(2 ** (64 - bits) - 1))


def _mix(x: Tensor) -> Tensor:
    for bits, multiplier in _ROUNDS:
        _fold(x, bits).mul_(multiplier)
    return _fold(x, 31)


def uniform(keys: Tensor, stream: int, *shape: int) -> Tensor:
    """[keys, *shape] in (0, 1). A longer first axis of `shape` extends a shorter one."""
    count = math.prod(shape)
    counters = torch.arange(1, math.ceil(count / 2) + 1, device=keys.device) * _GOLDEN
    words = _mix(_mix(keys ^ stream)[:, None] + counters)
    if torch.compiler.is_compiling():  # Inductor writes out of bounds for a view of another type
        halves = torch.stack([words << 32 >> 32, words >> 32], 2).flatten(1)
    else:
        halves = words.view(torch.int32)
    halves = halves[:, :count] >> 9  # 23 bits each, centred on zero
    return halves.float().add_(2**22 + 0.5).mul_(2.0**-23).view(len(keys), *shape)


def to_normal(draws: Tensor) -> Tensor:
    return (2 * draws).sub_(1).erfinv_().mul_(math.sqrt(2))


def normal(keys: Tensor, stream: int, *shape: int) -> Tensor:
    return to_normal(uniform(keys, stream, *shape))


def step_keys(step: Tensor | int, slots: Tensor) -> Tensor:
    """A key for each place in the global batch of a training step."""
    return slots + step * 2**32


@contextmanager
def global_seed(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed the generators that torch's layers draw from, and restore them after.

    They are the CPU's, and the device's if that is a GPU. Other threads wait for their turn.
    """
    gpus = [device] if device and device.type == "cuda" else []
    with _GLOBAL_GENERATOR, torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield
