"""What a pilot found, as plain data."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class PilotResult:
    t_delta: int
    grid: tuple[int, ...]
    breakpoints: np.ndarray  # [windows]
    curves: np.ndarray  # [windows, steps] of the score
    errors: np.ndarray  # [steps] MSE of the mean forecast, were sampling stopped there
    sample_errors: np.ndarray  # [steps] MSE of a single trajectory
