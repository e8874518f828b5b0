"""What a pilot found, as plain data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distdiff.diffusion.uncertainty import Interval

DRIFTS, NO_DRIFT = "drifts", "no clear drift"
_ROUNDING = 1e-4  # of the error; without any sampling noise, rounding alone would look like drift


@dataclass(frozen=True)
class PilotResult:
    """The errors are each [steps]: the MSE if sampling stopped there."""

    t_delta: int
    stop: int
    """The step that the full process is compared with: t_δ, unless another was asked for."""
    grid: tuple[int, ...]
    samples: int
    series: int
    """The number of series in each window."""
    breakpoints: np.ndarray  # [windows]
    curves: np.ndarray  # [windows, steps] of the score
    errors: np.ndarray
    """The error of the mean of the samples, which is the paper's curve."""
    sample_errors: np.ndarray
    """The error of a single trajectory."""
    corrected: np.ndarray
    """The error of infinitely many samples' mean. It is NaN unless two samples are independent."""
    rise: Interval
    """The rise of the corrected error over that at `stop`."""
    control_t_delta: int
    control_errors: np.ndarray
    """The error of a denoiser that cannot drift, with as many samples, from that at `stop`."""

    @property
    def at_stop(self) -> int:
        return self.grid.index(self.stop)

    def findings(self) -> dict[str, Any]:
        """The gain from stopping, split into drift and sampling noise, in units of the MSE."""
        early, full = self.errors[[self.at_stop, -1]].tolist()
        corrected = self.corrected[[self.at_stop, -1]].tolist()
        drift, low, high = (float(part[-1]) for part in self.rise)
        return {
            "t_delta": self.t_delta,
            "verdict": DRIFTS if low > _ROUNDING * corrected[0] else NO_DRIFT,
            "stop": self.stop,
            "mse_early": early,
            "mse_full": full,
            "corrected_mse_early": corrected[0],
            "corrected_mse_full": corrected[1],
            "gain": full - early,
            "drift": drift,
            "drift_low": low,
            "drift_high": high,
            "noise": full - early - drift,
            "control_t_delta": self.control_t_delta,
            "control_gain": float(self.control_errors[-1] - self.control_errors[self.at_stop]),
            "windows": len(self.curves),
            "series": self.series,
            "samples": self.samples,
        }

    def by_step(self) -> dict[str, Any]:
        """The curves, as the columns of a table."""
        return {
            "t": self.grid,
            "mse": self.errors,
            "candidate_mse": self.sample_errors,
            "corrected_mse": self.corrected,
            "corrected_low": self.corrected[self.at_stop] + self.rise.low,
            "corrected_high": self.corrected[self.at_stop] + self.rise.high,
            "control_mse": self.control_errors,
        }
