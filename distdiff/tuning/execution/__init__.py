"""Trials on Ray Tune.

Ray reads its settings when it is imported, so `tune` and `trainable`, which import it, are
themselves imported only inside `runtime.cluster.connected`.
"""

import os

from distdiff.runtime.processes import collect_garbage_rarely

if "RAY_RAYLET_PID" in os.environ:  # a worker of Ray's, which is about to import torch
    collect_garbage_rarely()
