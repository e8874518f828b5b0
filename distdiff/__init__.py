"""Train, search and use the diffusion forecaster of *When Denoising Hurts*.

The public interface is the names in `__all__`, `distdiff.parts`, `distdiff.sktime` and the command
line. Other submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distdiff.errors import DistdiffError, DistdiffWarning

if TYPE_CHECKING:
    from distdiff.data.panel import Panel
    from distdiff.evaluation.report import Backtest
    from distdiff.forecast.forecaster import Forecaster
    from distdiff.forecast.reading import read_series
    from distdiff.methods.base import Method
    from distdiff.methods.denoiser import Denoiser, JointDenoiser
    from distdiff.methods.registry import register

__version__ = "0.1.0"
__all__ = [
    "Backtest",
    "Denoiser",
    "DistdiffError",
    "DistdiffWarning",
    "Forecaster",
    "JointDenoiser",
    "Method",
    "Panel",
    "read_series",
    "register",
]

# Imported on first use, so that `distdiff --help` does not wait for torch or pandas.
_HOMES = {
    "Backtest": "distdiff.evaluation.report",
    "Denoiser": "distdiff.methods.denoiser",
    "JointDenoiser": "distdiff.methods.denoiser",
    "Method": "distdiff.methods.base",
    "register": "distdiff.methods.registry",
    "Panel": "distdiff.data.panel",
    "Forecaster": "distdiff.forecast.forecaster",
    "read_series": "distdiff.forecast.reading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'distdiff' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
