"""Refuse the ways of starting a job that would go wrong in silence."""

import os

import torch

from distdiff.errors import ON_COMMAND_LINE, DistdiffError
from distdiff.runtime.hardware import cpu_was_asked_for, is_set, unusable_gpus

LAUNCH_LINE = "`accelerate launch --multi_gpu --num_processes N -m distdiff COMMAND`"
_SIZES = ("WORLD_SIZE", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_SHARDING = {"DEEPSPEED": "DeepSpeed", "FSDP": "FSDP", "MEGATRON_LM": "Megatron-LM"}


def _count(name: str, usual: int = 1) -> int:
    return int(os.environ.get(name) or usual)


def launched_ranks() -> int:
    """Copies that MPI or Slurm started are ranks only if they were told where to meet."""
    return _count("WORLD_SIZE", max(map(_count, _SIZES)) if "MASTER_ADDR" in os.environ else 1)


def check_launch() -> None:
    ranks = launched_ranks()
    for variable, name in _SHARDING.items():
        if ranks > 1 and is_set(f"ACCELERATE_USE_{variable}"):
            raise DistdiffError(
                f"Accelerate is set up for {name}, under which the ranks would train apart. "
                f"distdiff needs plain DDP: use {LAUNCH_LINE}, or a file of configs/accelerate."
            )
    copies = max(map(_count, ("SLURM_STEP_NUM_TASKS", *_SIZES)))
    if ranks == 1 < copies and ON_COMMAND_LINE.get():
        raise DistdiffError(
            f"{copies} copies of this command were started, and each would be a run of its own. "
            f"Start one task per machine, and let it run {LAUNCH_LINE}."
        )
    # Accelerate sets a rendezvous address but no world size when it starts one of several.
    if {"ACCELERATE_DYNAMO_BACKEND", "MASTER_ADDR"} <= set(os.environ) and (
        ranks == 1 and "WORLD_SIZE" not in os.environ
    ):
        raise DistdiffError(
            "This launch asks for several processes, but Accelerate started only one. Use "
            f"{LAUNCH_LINE}, which gives CPU ranks too where there is no GPU. If you meant one "
            "process, unset MASTER_ADDR."
        )
    if ranks > 1 and (problem := unusable_gpus()):
        raise DistdiffError(f"{problem} For {ranks} ranks on CPUs, set ACCELERATE_USE_CPU=1.")
    needed = max(_count("LOCAL_WORLD_SIZE"), _count("LOCAL_RANK", 0) + 1)
    if not cpu_was_asked_for() and 0 < torch.cuda.device_count() < needed:
        raise DistdiffError(
            f"{needed} or more processes were started on this machine, but this one sees "
            f"{torch.cuda.device_count()} GPUs. Lower --num_processes, let each see all GPUs "
            "(no --gpus-per-task), or set ACCELERATE_USE_CPU=1 for CPU ranks."
        )
