"""A rank whose GPUs are counted once, as CUDA counts them, and which only picks its own."""

import os

import stand_in
import torch

from distdiff.tuning.execution.trainable import _RayWorker
from distdiff.tuning.outcome import Outcome


class Rank(_RayWorker):
    def __init__(self, resources):
        stand_in.count_devices_once()
        super().__init__(resources)

    def join(self, *arguments):
        """This build of torch has no NCCL."""

    def epoch(self, *arguments, **options):
        try:
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))  # as Accelerate does
        except RuntimeError as error:
            return Outcome.of_error(error)
        return Outcome("completed", reason=f"{torch.cuda.device_count()} GPUs")
