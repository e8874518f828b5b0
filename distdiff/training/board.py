"""TensorBoard: everything is logged once per epoch, against the optimiser step."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from distdiff.training.plots import fan_figure, pilot_figures, timestep_figure
from distdiff.training.reports import EpochReport

_TAGS = {
    "train_loss": "loss/train",
    "quantile_loss": "loss/quantiles",
    "validation_mse": "validation/mse",
    "validation_mae": "validation/mae",
    "validation_crps": "validation/crps",
    "learning_rate": "train/learning_rate",
    "rows_per_second": "train/rows_per_second",
    "t_delta": "drift/t_delta",
    "pilot_mse_early": "drift/mse_early",
    "pilot_mse_full": "drift/mse_full",
}


def _pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def log_scalars(board: SummaryWriter, report: EpochReport) -> None:
    for name, value in report.summary().items():
        if name in _TAGS:
            board.add_scalar(_TAGS[name], value, report.step)
    board.add_histogram("drift/breakpoints", report.pilot.breakpoints, report.step, bins="auto")


def log_figures(board: SummaryWriter, report: EpochReport, *, drift_only: bool = False) -> None:
    figures = {f"drift/{name}": figure for name, figure in pilot_figures(report.pilot).items()}
    if not drift_only:
        figures["drift/fans"] = fan_figure(report.fans)
        figures["drift/timesteps"] = timestep_figure(report.tally, report.pilot.grid[0])
    for tag, figure in figures.items():
        board.add_image(tag, _pixels(figure), report.step, dataformats="HWC")
