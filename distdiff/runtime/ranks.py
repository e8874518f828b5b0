"""The processes of one job. Every rank must make the same calls in the same order."""

import atexit
import gc
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import wait
from contextlib import closing, contextmanager, nullcontext
from datetime import timedelta
from importlib import import_module
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, distributed, nn

from distdiff.config.schema import RuntimeConfig
from distdiff.errors import DistdiffError, RankLostError
from distdiff.runtime.background import Background
from distdiff.runtime.hardware import best_device, choose_dtype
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
        """For work that each process does by itself, however it was launched."""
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

    def span(self, count: int) -> slice:
        """This rank's share of `count` items, which may be empty."""
        return slice(count * self.index // self.size, count * (self.index + 1) // self.size)

    def shard(self, items: Tensor) -> Tensor:
        return items[self.span(len(items))]

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        return self.accelerator.reduce(tensor.to(self.device), "sum").to(tensor.device)

    def gather(self, pieces: list[Tensor], *shape: int) -> Tensor:
        """Undo `shard`: from the pieces of each rank's share, the whole tensor on the CPU."""
        whole = torch.zeros(shape, device=self.device)
        if pieces:
            whole[self.span(shape[0])] = torch.cat(pieces)
        return self.sum(whole).cpu()

    def each(self, own: Tensor) -> Tensor:
        """[ranks, ...] every rank's tensor."""
        return self.gather([own[None].to(self.device)], self.size, *own.shape)

    def broadcast(self, number: int) -> int:
        """The main process's number."""
        return self.from_main(lambda: number)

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

    def all_or_none(self, work: Callable[[], T]) -> T:
        """Each rank does its own share of some work. What one of them refuses, all refuse."""
        if self.size == 1:
            return work()
        outcome: list = [None, None]
        try:
            outcome[0] = work()
        except DistdiffError as error:
            outcome[1] = error
        if self.sum(torch.tensor(int(outcome[1] is not None))):
            raise next(filter(None, self.map(lambda _: outcome[1], range(self.size))))
        return outcome[0]

    def patiently_from_main(self, work: Callable[[], T]) -> T:
        """The same for work that may outlast the ranks' timeout, such as a download."""
        if self.size == 1:
            return work()
        if self.is_main:
            with closing(Background()) as thread:
                future = thread.submit(work)
        while not self.from_main(lambda: bool(wait([future], _HEARTBEAT_SECONDS).done)):
            pass
        return self.from_main(lambda: future.result())

    def map(self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Each rank works on its share of the items, and all get every result."""
        shares: list = [[work(item) for item in items[self.span(len(items))]]] * self.size
        if self.size > 1:
            distributed.all_gather_object(shares, shares[0])
        return [result for share in shares for result in share]

    def concatenate(self, work: Callable[[], Iterable[T]]) -> list[T]:
        """Each rank makes its own items, and all get those of every rank, in the ranks' order."""
        own = self.all_or_none(lambda: list(work()))
        return [item for share in self.map(lambda _: own, range(self.size)) for item in share]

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
            result = self.all_or_none(lambda: [work(item) for item in own if item is not None])
            results: list = [[]] * self.size
            distributed.gather_object(result, results if self.is_main else None)
            yield from (one for share in results for one in share)

    def close(self) -> None:
        if self.size > 1:
            _leave()
