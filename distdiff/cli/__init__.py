"""The command line. Commands import torch, pandas and Ray only once their flags have passed."""

import atexit
import gc
import os
import sys
import threading
import warnings
from collections.abc import Sequence

import typer

from distdiff import __version__
from distdiff.cli import data, doctor, evaluation, forecasting, search, studies, training
from distdiff.display.terminal import complain, show_warning
from distdiff.errors import ON_COMMAND_LINE, DistdiffError, DistdiffWarning, RankLostError
from distdiff.runtime.processes import collect_garbage_rarely

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    training.train,
    training.pretrain,
    evaluation.evaluate,
    evaluation.drift,
    evaluation.compare,
    forecasting.forecast,
    forecasting.backtest,
    forecasting.anomalies,
    training.update,
    data.inspect,
    search.tune,
    search.table,
    studies.study,
    doctor.doctor,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _root(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    """Forecast time series with a diffusion model; train it, search it and study it."""
    if version:
        print(__version__)
        raise typer.Exit


def _unless_full_disk(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard's thread hands such an error on, so that it is reported once and plainly."""
    if not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)


def main(arguments: Sequence[str] | None = None) -> None:
    if "torch" not in sys.modules and "OMP_WAIT_POLICY" not in os.environ:
        # OpenMP reads these as torch is imported. Waiting threads that spin for long would slow a
        # busy machine several times over, and those that never spin an idle one.
        os.environ.setdefault("GOMP_SPINCOUNT", "2000")
        os.environ.setdefault("KMP_BLOCKTIME", "0")
    collect_garbage_rarely()
    atexit.register(gc.freeze)  # or Python ends by searching all of torch for cycles, several times
    threading.excepthook = _unless_full_disk
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a series' name must never crash an ASCII terminal
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", DistdiffWarning)
        warnings.showwarning = show_warning
        door = ON_COMMAND_LINE.set(True)
        try:
            app(arguments, prog_name="distdiff")
        except DistdiffError as error:
            complain(str(error), alone=isinstance(error, RankLostError))
            sys.exit(error.exit_status)
        except OSError as error:
            place = f": {error.filename}" if error.filename else ""
            complain(f"{error.strerror or error}{place}.")
            bad_path = FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError
            sys.exit(2 if isinstance(error, bad_path) else 1)
        finally:
            ON_COMMAND_LINE.reset(door)
