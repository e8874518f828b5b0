"""Which blocks are compiled, and what happens where the compiler fails or errs."""

from functools import partial

import pytest
import torch
from support import tiny_config

from distdiff import DistdiffWarning
from distdiff.config.schema import RuntimeConfig
from distdiff.networks import compiling
from distdiff.networks.compiling import WORTH_COMPILING, compile_verdict, compiled_blocks
from distdiff.networks.layers import Block

CPU, GPU = torch.device("cpu"), torch.device("cuda")


@pytest.fixture
def compiler(monkeypatch):
    """Dynamo traces as it would for a GPU, and the test says what becomes of each graph."""
    compile_ = torch.compile

    def use(backend):
        monkeypatch.setattr(
            torch, "compile", lambda forward, **_: compile_(forward, dynamic=False, backend=backend)
        )
        compiling._compiled.cache_clear()
        torch.compiler.reset()

    yield use
    compiling._compiled.cache_clear()


def blocks_and_call(count=1):
    model = tiny_config({"model.dropout": 0}).model
    blocks = torch.nn.ModuleList(Block(model, cross=False) for _ in range(count))
    x = torch.randn(3, 5, model.width, generator=torch.Generator().manual_seed(0))
    return blocks, lambda: torch.stack([block(x, x[:, 0]) for block in blocks])


@pytest.mark.parametrize(
    ("setting", "device", "flops", "compiled"),
    [
        ("auto", GPU, WORTH_COMPILING, True),
        ("auto", GPU, WORTH_COMPILING / 2, False),
        ("auto", CPU, 1e30, False),
        (False, GPU, 1e30, False),
        (True, CPU, 0, True),
    ],
)
def test_blocks_share_one_graph_where_compiling_pays(compiler, setting, device, flops, compiled):
    graphs, (blocks, call) = [], blocks_and_call(3)
    compiler(lambda graph, _: graphs.append(graph) or graph)
    with torch.no_grad(), compiled_blocks(RuntimeConfig(compile=setting), device, flops):
        result = call()
    assert (len(graphs), compile_verdict(blocks)) == (compiled, compiled)
    torch.testing.assert_close(result, call())


def failing(graph, _):
    raise RuntimeError("no compiler")


def spoilt(spoil, graph, _):
    return lambda *given: [spoil(one) for one in graph(*given)]


@pytest.mark.parametrize(
    ("backend", "words"),
    [
        (failing, "no compiler"),
        (partial(spoilt, lambda x: 1.1 * x), "differs"),
        (partial(spoilt, lambda x: 2 * x - x.detach()), "differs"),  # only in its gradient
    ],
)
def test_a_block_that_does_not_compile_rightly_runs_eagerly(compiler, backend, words):
    compiler(lambda *given: backend(*given))
    blocks, call = blocks_and_call()
    with (
        pytest.warns(DistdiffWarning, match=words),
        compiled_blocks(RuntimeConfig(compile=True), CPU, 0),
    ):
        result = call()
    assert all(weight.grad is None for weight in blocks.parameters())
    assert words in compile_verdict(blocks)
    ours, eager = (
        torch.autograd.grad(y.sum(), list(blocks.parameters())) for y in (result, call())
    )
    torch.testing.assert_close(ours, eager, rtol=0, atol=0)
