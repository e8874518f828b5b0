"""A stand-in for one CUDA device, which computes real values in the CPU's memory.

Its tensors carry CUDA's dispatch keys, so CUDA's autocast applies. Mixing them with the CPU's fails
as it would on a GPU, and every operation that would make the host wait is noted. It has random
numbers of its own, and its graphs replay kernels without the Python that launched them. It leans on
private parts of torch, and changes the process for good: load `stand_in.cpp`, then `install`.
"""

import os
import traceback
import warnings
from contextlib import contextmanager, nullcontext
from functools import cache
from types import SimpleNamespace

import torch
from torch import nn
from torch.utils import _foreach_utils
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
READ_BY_THE_HOST = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_consecutive", "_linalg_check_errors"),
}
MOVE_NOTHING = {"_unsafe_view", "empty", "empty_like", "empty_strided", "new_empty"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
ATTENTION = nn.functional.scaled_dot_product_attention
recordings = []
device = SimpleNamespace(generator=torch.Generator(), graph=None, sync_mode=0, clock=0, tick=1)


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    device = property(lambda _: GPU)

    def __new__(cls, values):
        return torch.Tensor._make_subclass(
            cls, values, dispatch_device=True, device_for_backend_keys=GPU
        )

    def __init__(self, _values):
        pass

    def __deepcopy__(self, memo):
        memo[id(self)] = twin = self.detach().clone().requires_grad_(self.requires_grad)
        vars(twin).update(vars(self))
        return twin

    def __repr__(self):
        return f"OnGpu{tuple(self.shape)}"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, _types, arguments=(), options=None):
        return dispatch(operation, arguments, options or {})

    def memory(self):
        """The same storage, as an ordinary tensor."""
        with no_dispatch():
            alias = torch.empty(0, dtype=self.dtype, device=CPU)
            alias.set_(self.untyped_storage(), self.storage_offset(), self.shape, self.stride())
            torch._C._set_conj(alias, self.is_conj())
            return alias


def makes_the_host_wait(name, arguments, tensors, target):
    """Raises for what CUDA refuses. It takes a CPU's scalars anywhere, and its indices."""
    from_host = [one for one in tensors if not isinstance(one, OnGpu)]
    if name == "_to_copy":
        return (target == "cuda") == bool(from_host) and target != "meta"
    if name == "copy_":
        return bool(from_host)
    if name in INDEXING and isinstance(arguments[0], OnGpu):
        indices = [index for index in arguments[1] if index is not None]
        strangers = [one for one in from_host if one.ndim and not any(one is i for i in indices)]
        if not strangers:
            return any(one.ndim for one in from_host) or any(i.dtype == torch.bool for i in indices)
    if any(one.ndim for one in from_host) and len(from_host) < len(tensors):
        raise RuntimeError(f"Expected all tensors to be on the same device in {name}")
    return name in READ_BY_THE_HOST


def launch(operation, arguments, options):
    """Run a kernel on ordinary tensors. A random one draws from the device's generator."""
    with torch._C._DisableAutocast():
        if torch.Tag.nondeterministic_seeded not in operation.tags:
            return operation(*arguments, **options)
        host = torch.get_rng_state()
        torch.set_rng_state(device.generator.get_state())
        try:
            return operation(*arguments, **options)
        finally:
            device.generator.set_state(torch.get_rng_state())
            torch.set_rng_state(host)


def note_wait(name):
    if device.graph:
        raise RuntimeError("CUDA error: operation not permitted when stream is capturing")
    if device.sync_mode or recordings:
        ours = [frame for frame in traceback.extract_stack() if "distdiff" in frame.filename]
        place = (ours[-1].filename, ours[-1].lineno) if ours else ("", 0)
        for recording in recordings:
            recording.waits.append(f"{name} at {place[0]}:{place[1]}")
        if device.sync_mode:
            warnings.warn_explicit("called a synchronizing CUDA operation", UserWarning, *place)


def bytes_of(values):
    """What a kernel reads or writes of them. An axis that is broadcast is read once."""
    return sum(
        one.element_size()
        * torch.Size(n for n, step in zip(one.shape, one.stride(), strict=True) if step).numel()
        for one in tree_leaves(values)
        if isinstance(one, torch.Tensor)
    )


def dispatch(operation, arguments, options):
    if operation is torch.ops.prim.device.default:
        return GPU
    tensors = [one for one in tree_leaves((arguments, options)) if isinstance(one, torch.Tensor)]
    on_gpu = any(isinstance(one, OnGpu) for one in tensors)
    if torch.is_inference_mode_enabled() and operation._can_decompose():
        # Autograd would have taken it apart, as a real device's kernel does.
        with Factories():
            return operation.decompose(*arguments, **options)
    asked = options.get("device")
    target = asked.type if asked else "cuda" if on_gpu else "cpu"
    if not on_gpu and target != "cuda":
        return operation(*arguments, **options)
    if torch.Tag.inplace_view in operation.tags:
        with no_dispatch():
            return operation(*arguments, **options)
    name = operation.overloadpacket.__name__
    if makes_the_host_wait(name, arguments, tensors, target):
        note_wait(name)

    owners = {}

    def lowered(value):
        if not isinstance(value, OnGpu):
            return CPU if isinstance(value, torch.device) and value.type == "cuda" else value
        alias = value.memory()
        owners[id(alias)] = alias, value
        return alias

    def lifted(value):
        if id(value) in owners and not operation.is_view:
            return owners[id(value)][1]
        return OnGpu(value) if target == "cuda" and name != "copy_" else value

    if operation.is_view:  # it is an inference tensor only if its base is one
        with torch.inference_mode(tensors[0].is_inference()), torch.no_grad():
            view = operation(*tree_map(lowered, arguments), **tree_map(lowered, options))
            return tree_map_only(torch.Tensor, lifted, view)
    plain = tree_map(lowered, (arguments, options))
    if name in MOVE_NOTHING:
        return tree_map_only(torch.Tensor, lifted, launch(operation, *plain))
    result = (device.graph.record if device.graph else launch)(operation, *plain)
    device.clock += device.tick
    for recording in recordings:
        shapes = tree_map_only(torch.Tensor, lambda one: one.shape, arguments)
        recording.operations.append(f"{name}{shapes}")
        recording.bytes += bytes_of((plain, result))
    return tree_map_only(torch.Tensor, lifted, result)


class Graph:
    """As on a GPU, a capture changes no memory, and a replay uses the addresses that it saw."""

    def __init__(self):
        self.kernels, self.overwritten = [], []

    def record(self, operation, arguments, options):
        schema = operation._schema.arguments
        named = dict(zip((one.name for one in schema), arguments, strict=False)) | options
        for one in schema:
            if (one.alias_info and one.alias_info.is_write) or one.name.startswith("running_"):
                written = (x for x in tree_leaves(named.get(one.name)) if x is not None)
                self.overwritten += [(x, x.clone()) for x in written]
        result = launch(operation, arguments, options)
        self.kernels.append((operation, arguments, options, result))
        return result

    def replay(self):
        with torch.no_grad(), _disable_current_modes():
            for operation, arguments, options, result in self.kernels:
                fresh = launch(operation, arguments, options)
                for old, new in zip(tree_leaves(result), tree_leaves(fresh), strict=True):
                    if isinstance(old, torch.Tensor) and old is not new:
                        old.copy_(new)


@contextmanager
def capturing(graph, **_):
    device.graph, state = graph, device.generator.get_state()
    try:
        yield
    finally:
        device.graph = None
        device.generator.set_state(state)
        with torch.no_grad():
            for memory, values in reversed(graph.overwritten):
                memory.copy_(values)
        graph.overwritten.clear()


class Event:
    """Every kernel takes one tick of the device's clock."""

    def __init__(self, **_):
        self.time = None

    def record(self, _stream=None):
        self.time = device.clock

    def synchronize(self):
        note_wait("synchronize")

    def elapsed_time(self, end):
        return end.time - self.time


class Factories(TorchDispatchMode):
    """Catches `torch.zeros(device="cuda")` and the like, which have no tensor to dispatch on."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, operation, _types, arguments=(), options=None):
        return dispatch(operation, arguments, options or {})


@contextmanager
def recorded():
    recordings.append(SimpleNamespace(waits=[], operations=[], bytes=0))
    try:
        yield recordings[-1]
    finally:
        recordings.pop()


def move_module(module, change, recurse=True):
    """torch's own would assign to `.data`, which cannot change a tensor's class."""
    for part in module.modules():
        for name, weight in part._parameters.items():
            if weight is not None and (moved := change(weight.detach())).device != weight.device:
                part._parameters[name] = nn.Parameter(moved, weight.requires_grad)
        part._buffers.update({k: change(v) for k, v in part._buffers.items() if v is not None})
    return module


def count_devices_once():
    """CUDA reads CUDA_VISIBLE_DEVICES when it is first asked anything, and never again."""

    @cache
    def device_count():
        return len([*filter(None, os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(","))])

    def set_device(asked):
        if torch.cuda._get_device_index(asked, optional=True) >= device_count():
            raise RuntimeError("CUDA error: invalid device ordinal")

    torch.cuda.device_count, torch.cuda.set_device = device_count, set_device
    torch.cuda.is_available = lambda: device_count() > 0


def attention(query, key, value, attn_mask=None, dropout_p=0.0, is_causal=False, **options):
    """Under autocast it is one kernel in half precision, except where the mask has a gradient."""
    if not query.is_cuda:
        return ATTENTION(query, key, value, attn_mask, dropout_p, is_causal, **options)
    given = query, key, value, attn_mask
    if torch.is_autocast_enabled("cuda"):
        given = tree_map_only(torch.Tensor, lambda x: x.to(torch.get_autocast_dtype("cuda")), given)
    if dropout_p or (attn_mask is not None and attn_mask.requires_grad):
        with torch.autocast("cuda", enabled=False):
            return torch._scaled_dot_product_attention_math(*given, dropout_p, is_causal)[0]
    flash = torch._scaled_dot_product_flash_attention_for_cpu
    return flash(*given[:3], is_causal=is_causal, attn_mask=given[3], **options)[0]


def install():
    import torch._dynamo  # it asks for CUDA's state as it is imported

    count_devices_once()
    stream = SimpleNamespace(device=GPU, wait_stream=lambda _: None)
    answers = {
        "current_device": 0,
        "is_bf16_supported": True,
        "get_device_name": "stand-in",
        "get_device_properties": SimpleNamespace(total_memory=24e9, multi_processor_count=1),
        **dict.fromkeys(("Stream", "current_stream"), stream),
        **dict.fromkeys(("stream", "device"), nullcontext()),
        **dict.fromkeys(("_lazy_init", "synchronize")),
    }
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    generator = device.generator
    vars(torch.cuda).update(
        CUDAGraph=Graph,
        Event=Event,
        graph=capturing,
        is_current_stream_capturing=lambda: bool(device.graph),
        get_sync_debug_mode=lambda: device.sync_mode,
        set_sync_debug_mode=lambda mode: vars(device).update(sync_mode=mode),
        manual_seed=generator.manual_seed,
        get_rng_state=lambda *_: generator.get_state(),
        set_rng_state=lambda state, *_: generator.set_state(state),
        default_generators=[
            SimpleNamespace(
                clone_state=generator.get_state, graphsafe_set_state=generator.set_state
            )
        ],
    )
    for name in dir(torch.optim.Optimizer):
        if "graph_capture_health_check" in name:
            setattr(torch.optim.Optimizer, name, lambda _: None)
    nn.functional.scaled_dot_product_attention = attention
    nn.Module._apply = move_module
    _foreach_utils._foreach_supported_types.append(OnGpu)
    torch._C._set_only_lift_cpu_tensors(True)
    torch.autograd.set_multithreading_enabled(False)
    Factories().__enter__()
