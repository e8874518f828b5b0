"""Probabilistic forecasts from the diffusion model of *When Denoising Hurts*.

The names in `__all__` and the command line are the public interface; submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distdiff.errors import DistdiffError, DistdiffWarning

if TYPE_CHECKING:
    from distdiff.data.panel import Panel
    from distdiff.data.reading import read_series
    from distdiff.evaluation.report import Backtest
    from distdiff.forecaster import Forecaster

__version__ = "0.1.0"
__all__ = ["Backtest", "DistdiffError", "DistdiffWarning", "Forecaster", "Panel", "read_series"]

# Imported on first use, so that `distdiff --help` does not wait for torch or pandas.
_HOMES = {
    "Backtest": "distdiff.evaluation.report",
    "Panel": "distdiff.data.panel",
    "Forecaster": "distdiff.forecaster",
    "read_series": "distdiff.data.reading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'distdiff' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
