"""Train, search and use the diffusion forecaster of *When Denoising Hurts*.

The names in `__all__` and the command line are the public interface; submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distdiff.errors import DistdiffError, DistdiffWarning

if TYPE_CHECKING:
    from distdiff.data.panel import Panel
    from distdiff.evaluation.report import Backtest
    from distdiff.forecaster import Forecaster
    from distdiff.models.denoiser import Denoiser
    from distdiff.models.registry import register
    from distdiff.reading import read_series

__version__ = "0.1.0"
__all__ = [
    "Backtest",
    "Denoiser",
    "DistdiffError",
    "DistdiffWarning",
    "Forecaster",
    "Panel",
    "read_series",
    "register",
]

# Imported on first use, so that `distdiff --help` does not wait for torch or pandas.
_HOMES = {
    "Backtest": "distdiff.evaluation.report",
    "Denoiser": "distdiff.models.denoiser",
    "register": "distdiff.models.registry",
    "Panel": "distdiff.data.panel",
    "Forecaster": "distdiff.forecaster",
    "read_series": "distdiff.reading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'distdiff' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
