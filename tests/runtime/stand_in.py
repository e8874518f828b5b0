"""A stand-in for one CUDA device, which computes real values in the CPU's memory.

Its tensors carry CUDA's dispatch keys, so CUDA's autocast applies. Mixing them with the CPU's fails
as it would on a GPU, and every operation that would make the host wait is noted. It leans on
private parts of torch, and changes the process for good: load `stand_in.cpp`, then `install`.
"""

import traceback
from contextlib import contextmanager
from types import SimpleNamespace

import torch
from torch import nn
from torch.utils import _foreach_utils
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
READ_BY_THE_HOST = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_consecutive", "_linalg_check_errors"),
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
recordings = []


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


def dispatch(operation, arguments, options):
    if operation is torch.ops.prim.device.default:
        return GPU
    tensors = [one for one in tree_leaves((arguments, options)) if isinstance(one, torch.Tensor)]
    on_gpu, asked = any(isinstance(one, OnGpu) for one in tensors), options.get("device")
    target = asked.type if asked else "cuda" if on_gpu else "cpu"
    if not on_gpu and target != "cuda":
        return operation(*arguments, **options)
    if torch.Tag.inplace_view in operation.tags:
        with no_dispatch():
            return operation(*arguments, **options)
    name = operation.overloadpacket.__name__
    waits = makes_the_host_wait(name, arguments, tensors, target)
    for recording in recordings:
        if waits:
            ours = [frame for frame in traceback.extract_stack() if "distdiff" in frame.filename]
            recording.waits.append(
                f"{name} at {ours[-1].filename}:{ours[-1].lineno}" if ours else name
            )
        if not operation.is_view:
            shapes = tree_map_only(torch.Tensor, lambda one: one.shape, arguments)
            recording.operations.append(f"{name}{shapes}")

    owners = {}

    def lowered(value):
        if not isinstance(value, OnGpu):
            return CPU if isinstance(value, torch.device) and value.type == "cuda" else value
        alias = value.memory()
        owners[id(alias)] = alias, value
        return alias

    def lifted(value):
        if id(value) in owners:
            return owners[id(value)][1]
        return OnGpu(value) if target == "cuda" and name != "copy_" else value

    plain_arguments, plain_options = tree_map(lowered, (arguments, options))
    with torch._C._DisableAutocast():
        return tree_map_only(torch.Tensor, lifted, operation(*plain_arguments, **plain_options))


class Factories(TorchDispatchMode):
    """Catches `torch.zeros(device="cuda")` and the like, which have no tensor to dispatch on."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, operation, _types, arguments=(), options=None):
        return dispatch(operation, arguments, options or {})


@contextmanager
def recorded():
    recordings.append(SimpleNamespace(waits=[], operations=[]))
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


def install():
    import torch._dynamo  # it asks for CUDA's state as it is imported

    answers = {
        "is_available": True,
        "device_count": 1,
        "current_device": 0,
        "is_bf16_supported": True,
    }
    answers |= {"is_current_stream_capturing": False, "get_device_name": "stand-in"}
    answers["get_device_properties"] = SimpleNamespace(total_memory=24e9)
    answers |= dict.fromkeys(
        ("_lazy_init", "set_device", "manual_seed", "get_rng_state", "set_rng_state")
    )
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    for name in dir(torch.optim.Optimizer):
        if "graph_capture_health_check" in name:
            setattr(torch.optim.Optimizer, name, lambda _: None)
    attention, flash = (
        nn.functional.scaled_dot_product_attention,
        torch._scaled_dot_product_flash_attention_for_cpu,
    )
    nn.functional.scaled_dot_product_attention = lambda *qkv: (
        flash(*qkv[:3])[0] if qkv[0].is_cuda else attention(*qkv)
    )
    nn.Module._apply = move_module
    _foreach_utils._foreach_supported_types.append(OnGpu)
    torch._C._set_only_lift_cpu_tensors(True)
    torch.autograd.set_multithreading_enabled(False)
    Factories().__enter__()

    from distdiff.training import step

    on_cpu = step.own_generator
    step.own_generator = lambda network, _device: on_cpu(network, CPU)
