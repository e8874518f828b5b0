"""The processes of one job. Every rank must make the same calls in the same order."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
from accelerate import Accelerator, InitProcessGroupKwargs
from accelerate.state import is_initialized
from accelerate.utils import (
    DistributedDataParallelKwargs,
    broadcast,
    broadcast_object_list,
    gather_object,
    parse_flag_from_env,
)
from torch import Tensor, nn

from distdiff.config.schema import RuntimeConfig
from distdiff.errors import DistdiffError, RankLostError
from distdiff.runtime.hardware import choose_dtype

T = TypeVar("T")


def _refuse_lone_process() -> None:
    """Accelerate sets a rendezvous address but no world size when it starts one of several."""
    launched = "ACCELERATE_DYNAMO_BACKEND" in os.environ
    if launched and "MASTER_ADDR" in os.environ and "WORLD_SIZE" not in os.environ:
        raise DistdiffError(
            "This launch asks for several processes, but Accelerate started only one. Use "
            "`accelerate launch --multi_gpu --num_processes N`, which gives CPU ranks too where "
            "there is no GPU. If you meant one process, unset MASTER_ADDR."
        )


@contextmanager
def explained_silence(runtime: RuntimeConfig) -> Iterator[None]:
    """Turn the transport's error into one that says whether a peer is lost or was never reached."""
    try:
        yield
    except RuntimeError as error:
        text = str(error)
        if not isinstance(error, torch.distributed.DistError) and "gloo" not in text:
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


class Ranks:
    def __init__(self, runtime: RuntimeConfig) -> None:
        _refuse_lone_process()
        # Left to itself on a CPU host, every rank would take itself for the only one.
        cpu = not torch.cuda.is_available() or parse_flag_from_env("ACCELERATE_USE_CPU")
        on_machine = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        if not cpu and on_machine > torch.cuda.device_count():
            raise DistdiffError(
                f"{on_machine} processes were started for {torch.cuda.device_count()} GPUs. Lower "
                "--num_processes, or set ACCELERATE_USE_CPU=1 for CPU ranks."
            )
        group = InitProcessGroupKwargs(timeout=timedelta(seconds=runtime.timeout_seconds))
        group.backend = None  # follow the device; the default insists on NCCL
        ddp = DistributedDataParallelKwargs(broadcast_buffers=False, gradient_as_bucket_view=True)
        # Accelerate fixes one precision for the life of a process, so distdiff casts by itself.
        self.accelerator = Accelerator(
            cpu=cpu,
            mixed_precision=None if is_initialized() else "no",
            kwargs_handlers=[group, ddp],
        )
        self.index, self.size = self.accelerator.process_index, self.accelerator.num_processes
        self.is_main = self.index == 0
        device = self.accelerator.device
        self.device = torch.device("cpu") if device.type == "cpu" else device
        if self.size != int(os.environ.get("WORLD_SIZE", "1")):
            raise DistdiffError(
                f"WORLD_SIZE is {os.environ['WORLD_SIZE']}, but only {self.size} process joined. "
                "Start the job with `accelerate launch --multi_gpu` or `torchrun`."
            )

    def synchronised(self, module: nn.Module) -> nn.Module:
        """The module on this rank's device, with gradients that are averaged over the ranks."""
        with warnings.catch_warnings():  # Accelerate does not pass on its successor yet
            warnings.filterwarnings("ignore", "`broadcast_buffers` is deprecated")
            return self.accelerator.prepare_model(module.to(self.device), device_placement=False)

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

    def broadcast(self, number: int) -> int:
        """The main process's number."""
        return int(broadcast(torch.tensor([number], device=self.device)))

    def from_main(self, work: Callable[[], T]) -> T:
        """Run on the main process alone; every rank gets the result, or raises the error."""
        if self.size == 1:
            return work()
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

    def map(self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Each rank works on its share of the items, and all get every result."""
        results = [work(item) for item in items[self.span(len(items))]]
        return results if self.size == 1 else gather_object(results)

    def close(self) -> None:
        if self.size > 1:
            self.accelerator.end_training()
