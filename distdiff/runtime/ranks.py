"""The processes of one job. Every rank must make the same calls in the same order."""

import atexit
import gc
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from datetime import timedelta
from importlib import import_module
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, distributed, nn

from distdiff.config.schema import RuntimeConfig
from distdiff.errors import DistdiffError, RankLostError
from distdiff.runtime.hardware import best_device, choose_dtype, choose_precision
from distdiff.runtime.launch import LAUNCH_LINE, check_launch, launched_ranks
from distdiff.runtime.threads import patient_threads

T = TypeVar("T")
_HEARTBEAT_SECONDS = 1.0
# Gloo raises plain RuntimeErrors, and most name its source file. An exchange that fails because
# another timed out first gets only the second text.
_GLOO_MARKS = "gloo", "Application timeout caused pair closure"


@contextmanager
def explained_silence(runtime: RuntimeConfig) -> Iterator[None]:
    """Turn the transport's error into one that says whether a peer is lost or was never reached."""
    try:
        yield
    except RuntimeError as error:
        text = str(error)
        from_gloo = any(mark in text for mark in _GLOO_MARKS)
        if not from_gloo and not isinstance(error, torch.distributed.DistError):
            raise
        cause = " ".join(text.partition("Exception raised from")[0].split())
        # NCCL's own timeout ends the process, so what arrives here from it is of another kind.
        if "NCCL" in text and "ncclRemoteError" not in text:
            raise RankLostError(
                "NCCL cannot connect the GPUs. NCCL_DEBUG=INFO says more; the usual remedies are "
                f"NCCL_SOCKET_IFNAME, NCCL_P2P_DISABLE=1 and a larger /dev/shm. Cause: {cause}"
            ) from None
        raise RankLostError(
            f"Another rank died or did not answer within {runtime.timeout_seconds:g} s "
            f"(runtime.timeout_seconds). Continue with --resume. Cause: {cause}"
        ) from None


def _leave() -> None:
    """End the process group, and with it gloo's threads, while Python still runs.

    Such a thread frees a collective's tensors a moment after the call has returned. That needs the
    interpreter's lock, and asking for it while Python shuts down aborts the process.
    """
    gc.collect()  # DDP's wrappers hold the group too
    if distributed.is_initialized():
        distributed.destroy_process_group()


def _accelerator(runtime: RuntimeConfig, *, cpu: bool) -> Any:
    from accelerate import Accelerator, DistributedDataParallelKwargs, InitProcessGroupKwargs
    from accelerate.state import is_initialized

    # Torch imports this module on many occasions. If a group exists by then, the module's default
    # arguments keep it alive for ever.
    import_module("torch.distributed.nn.functional")
    if cpu:  # after a failure, NCCL would wait here for the other ranks
        atexit.unregister(_leave)
        atexit.register(_leave)
    group = InitProcessGroupKwargs(timeout=timedelta(seconds=runtime.timeout_seconds))
    group.backend = None  # follow the device; the default insists on NCCL
    ddp = DistributedDataParallelKwargs(broadcast_buffers=False, gradient_as_bucket_view=True)
    # Accelerate fixes one precision for the life of a process, so distdiff casts by itself.
    precision = None if is_initialized() else "no"
    with patient_threads() if cpu else nullcontext():
        accelerator = Accelerator(cpu=cpu, mixed_precision=precision, kwargs_handlers=[group, ddp])
    kind, size = accelerator.distributed_type.value, accelerator.num_processes
    if kind not in ("MULTI_CPU", "MULTI_GPU") or size != launched_ranks():
        raise DistdiffError(
            f"{launched_ranks()} ranks were started, but Accelerate joined {size} as {kind}, and "
            f"distdiff needs plain DDP. Start the job with {LAUNCH_LINE} or torchrun."
        )
    return accelerator


class Ranks:
    """A process that was not launched as one of several does without Accelerate."""

    accelerator: Any = None
    index, size = 0, 1

    def __init__(self, runtime: RuntimeConfig, device: torch.device | None = None) -> None:
        check_launch()
        if launched_ranks() == 1:
            self.device = device or best_device()
            return
        # Left to itself on a CPU host, every rank would take itself for the only one.
        cpu = best_device().type == "cpu"
        self.accelerator = accelerator = _accelerator(runtime, cpu=cpu)
        self.index, self.size = accelerator.process_index, accelerator.num_processes
        self.device = torch.device("cpu") if cpu else accelerator.device

    @classmethod
    def alone(cls, device: torch.device) -> Self:
        """Make a single rank, for work that each process does alone however it was launched."""
        ranks = cls.__new__(cls)
        ranks.device = device
        return ranks

    @property
    def is_main(self) -> bool:
        return self.index == 0

    def synchronised(self, module: nn.Module, *, find_unused: bool) -> nn.Module:
        """The module on this rank's device, with gradients that are averaged over the ranks."""
        if self.size == 1:
            return module.to(self.device)
        self.accelerator.ddp_handler.find_unused_parameters = find_unused
        with warnings.catch_warnings():  # Accelerate does not pass on its successor yet
            warnings.filterwarnings("ignore", "`broadcast_buffers` is deprecated")
            module = self.accelerator.prepare_model(module.to(self.device), device_placement=False)
        self.accelerator._models.clear()  # it would keep every network, and through them the group
        return module

    def dtype(self, precision: str) -> torch.dtype:
        """One precision for all ranks: float16 scales its loss, and so mixes with no other."""
        own = choose_dtype(precision, self.device)
        kinds = torch.float32, torch.float16, torch.bfloat16  # each runs wherever a later one does
        if self.size == 1:
            return own
        votes = self.sum(torch.tensor([kind == own for kind in kinds], dtype=torch.long)).tolist()
        return next(kind for kind, count in zip(kinds, votes, strict=True) if count)

    def precision(self, asked: str) -> str:
        """Name the precision that all ranks train in."""
        shared = str(self.dtype(asked)).removeprefix("torch.")
        return (
            "tf32"
            if (shared, choose_precision(asked, self.device)) == ("float32", "tf32")
            else shared
        )

    def shard(self, items: Any) -> Any:
        """Take this rank's share of a tensor or a list, which may be empty."""
        count = len(items)
        return items[count * self.index // self.size : count * (self.index + 1) // self.size]

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        return self.accelerator.reduce(tensor.to(self.device), "sum").to(tensor.device)

    def each(self, own: Tensor) -> Tensor:
        """Collect every rank's tensor into one of [ranks, ...], on the CPU."""
        if self.size == 1:
            return own[None].cpu()
        return self.accelerator.gather(own[None].to(self.device)).cpu()

    def gather(self, work: Callable[[], Iterable[T]]) -> list[T]:
        """Let each rank make its own items, and give all ranks all of them, in the ranks' order.

        Tensors among them belong on the CPU. What one rank refuses, all refuse.
        """
        if self.size == 1:
            return list(work())
        from accelerate.utils import gather_object

        try:
            own: list[Any] = list(work())
        except DistdiffError as error:
            own = [error]
        items: list[T] = gather_object(own)
        if refusals := [item for item in items if isinstance(item, DistdiffError)]:
            raise refusals[0]
        return items

    def map(self, work: Callable[[Any], T], items: Any) -> list[T]:
        """Share the items among the ranks, and give all of them every result."""
        return self.gather(lambda: map(work, self.shard(items)))

    def map_chunks(self, work: Callable[[Tensor], T], rows: Tensor, size: int) -> Iterator[T]:
        """Yield the result for each chunk of at most `size` rows, in order and on every rank.

        The ranks take a chunk each and then meet, so no rank waits for long or holds all results.
        """
        for some in rows.split(size * self.size) if len(rows) else ():
            yield from self.map(work, [own for own in some.tensor_split(self.size) if len(own)])

    def from_main(self, work: Callable[[], T]) -> T:
        """Run on the main process alone; every rank gets the result, or raises the error."""
        if self.size == 1:
            return work()
        from accelerate.utils import broadcast_object_list

        outcome: list = [None, None]
        if self.is_main:
            try:
                outcome[0] = work()
            except (DistdiffError, OSError) as error:
                outcome[1] = error
        result, failure = broadcast_object_list(outcome)
        if failure is not None:
            raise failure
        return result

    def patiently_from_main(self, work: Callable[[], T]) -> T:
        """Do as `from_main`, for work that may outlast the ranks' timeout, such as a download."""
        if self.size == 1:
            return work()
        with ThreadPoolExecutor(1) as thread:
            future: Any = thread.submit(copy_context().run, work) if self.is_main else None
            while not self.from_main(lambda: bool(wait([future], _HEARTBEAT_SECONDS).done)):
                pass
        return self.from_main(lambda: future.result())

    def deal(self, work: Callable[[Any], T], items: Iterator[Any], count: int) -> Iterator[T]:
        """The main rank hands each rank an item in turn, and alone gets the results, in order.

        No rank holds more than one round, so the items need not fit into memory together.
        """
        if self.size == 1:
            yield from map(work, items)
            return
        for _ in range(0, count, self.size):
            dealt = [next(items, None) for _ in range(self.size)] if self.is_main else None
            distributed.scatter_object_list(own := [None], dealt)
            results = self.gather(lambda: (work(item) for item in own if item is not None))
            yield from results if self.is_main else ()

    def close(self) -> None:
        if self.size > 1:
            _leave()
