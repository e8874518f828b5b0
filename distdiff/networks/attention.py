"""Multi-head attention over [rows, tokens, width], in the way that is fastest on the device."""

from collections.abc import Callable

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.networks.constants import constant
from distdiff.runtime.hardware import full_precision

MOST_ATTENTION_ROWS = 65_535  # flash attention puts the batch in a dimension of the CUDA grid
_PACKED_KEYS = 64  # of all heads together
_TIMED_VALUES, _TIMED_CALLS = 2**15, 3  # the first for each multiprocessor, so that all are busy
Kernel = Callable[[Tensor, Tensor, Tensor, int], Tensor]
_PACKED_IS_FASTER: dict[tuple, bool] = {}


def fused_attention(query: Tensor, key: Tensor, value: Tensor, heads: int) -> Tensor:
    q, k, v = (
        rearrange(x, "row token (head d) -> row head token d", head=heads)
        for x in (query, key, value)
    )
    # Flash attention's backward pass indexes a buffer of this size per row with 32 bits.
    buffer = heads * _round_up(q.shape[2], 128) * _round_up(q.shape[3], 32)
    rows = max(1, min(MOST_ATTENTION_ROWS, (2**31 - 1) // buffer))
    if len(q) <= rows:
        attended = F.scaled_dot_product_attention(q, k, v)
    else:
        pieces = zip(q.split(rows), k.split(rows), v.split(rows), strict=True)
        attended = torch.cat([F.scaled_dot_product_attention(*piece) for piece in pieces])
    return rearrange(attended, "row head token d -> row token (head d)")


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


@constant
def _own_head(
    heads: int, queries: int, keys: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    return torch.eye(heads, dtype=dtype, device=device).log().repeat(queries, keys)


def packed_attention(query: Tensor, key: Tensor, value: Tensor, heads: int) -> Tensor:
    """Attention with all heads in one masked product per row.

    Over a handful of keys, a CPU spends its time starting products, and flash attention on a GPU
    computes tiles that are nearly empty.
    """
    size = query.shape[-1] // heads
    q, k, v = (x.view(len(x), -1, size) for x in (query, key, value))  # [rows, token · head, size]
    mask = _own_head(heads, query.shape[1], key.shape[1], q.dtype, q.device)
    scores = torch.baddbmm(mask, q, k.mT, alpha=size**-0.5)
    # Without a type, CUDA's autocast would write the weights in float32.
    return (scores.softmax(-1, dtype=scores.dtype) @ v).view(query.shape)


def _milliseconds(kernel: Kernel, query: Tensor, key: Tensor, heads: int) -> float:
    """Time a kernel on rows of these shapes, with its backward pass if they will have one."""
    values = _TIMED_VALUES * torch.cuda.get_device_properties(query.device).multi_processor_count
    rows = max(values // query[0].numel(), 1)
    q, k, v = (
        x.new_ones(rows, *x.shape[1:], requires_grad=query.requires_grad) for x in (query, key, key)
    )
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    for call in range(1 + _TIMED_CALLS):
        if call == 1:  # the first one loads the kernels
            start.record(torch.cuda.current_stream(query.device))
        attended = kernel(q, k, v, heads)
        if attended.requires_grad:
            torch.autograd.grad(attended, (q, k, v), q.detach())
    end.record(torch.cuda.current_stream(query.device))
    end.synchronize()
    return start.elapsed_time(end)


def _packed_is_faster(query: Tensor, key: Tensor, heads: int) -> bool:
    """Time both kernels on the GPU, once for each shape of a row."""
    shape = *query.shape[1:], key.shape[1], heads, query.dtype, query.requires_grad
    if shape not in _PACKED_IS_FASTER and not torch.compiler.is_compiling():
        packed, fused = (
            _milliseconds(one, query, key, heads) for one in (packed_attention, fused_attention)
        )
        _PACKED_IS_FASTER[shape] = packed < fused
    return _PACKED_IS_FASTER.get(shape, False)


def attend(query: Tensor, key: Tensor, value: Tensor, heads: int) -> Tensor:
    short = heads * key.shape[1] <= _PACKED_KEYS
    if short and (query.is_cpu or (query.is_cuda and _packed_is_faster(query, key, heads))):
        return packed_attention(query, key, value, heads)
    if not query.is_cpu:
        return fused_attention(query, key, value, heads)
    with full_precision(query):  # in bfloat16, a CPU's backward pass takes several times as long
        return fused_attention(query.float(), key.float(), value.float(), heads).to(query.dtype)


class Attention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query, self.key, self.value, self.out = (nn.Linear(width, width) for _ in range(4))

    def forward(self, x: Tensor, source: Tensor) -> Tensor:
        return self.out(attend(self.query(x), self.key(source), self.value(source), self.heads))
