"""Dropout that is cheap on a CPU."""

from functools import lru_cache

import torch
from torch import Tensor, nn

_MASK_OFFSETS = 2**20


@lru_cache(maxsize=8)
def _mask_pool(p: float, size: int, dtype: torch.dtype) -> Tensor:
    draws = torch.rand(size + _MASK_OFFSETS, generator=torch.Generator().manual_seed(0))
    return ((draws >= p) / (1 - p)).to(dtype)


class Dropout(nn.Dropout):
    """This dropout is quick on a CPU, where each mask is cut from one long random mask at a random
    offset.

    Drawing a number per element would take a third of a CPU training step. A GPU has a fused kernel
    for that, which draws from the device's own generator.
    """

    generator: torch.Generator | None = None

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or self.p == 0:
            return x
        if torch.compiler.is_compiling() or not x.is_cpu:
            return super().forward(x)
        pool = _mask_pool(self.p, 2 ** x.numel().bit_length(), x.dtype)
        offset = int(torch.randint(_MASK_OFFSETS, (), generator=self.generator))
        return x * pool[offset : offset + x.numel()].view(x.shape)


def own_generator(network: nn.Module) -> torch.Generator:
    """Give the network's dropout on a CPU a generator that no other thread draws from."""
    generator = torch.Generator()
    for module in network.modules():
        if isinstance(module, Dropout):
            module.generator = generator
    return generator
