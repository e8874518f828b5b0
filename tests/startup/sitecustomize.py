"""Runs at the start of every Python process that a test starts.

At its usual threshold, the garbage collector takes a quarter of the time to import torch and Ray.
"""

import gc

gc.set_threshold(100_000)
