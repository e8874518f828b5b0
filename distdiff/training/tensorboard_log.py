"""TensorBoard: everything is logged once per epoch, against the optimiser step."""

from collections.abc import Mapping

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from distdiff.training.reports import EpochReport

_TAGS = {
    "train_loss": "loss/train",
    "quantile_loss": "loss/quantiles",
    "stage": "train/stage",
    "validation_mse": "validation/mse",
    "validation_mae": "validation/mae",
    "validation_crps": "validation/crps",
    "learning_rate": "train/learning_rate",
    "rows_per_second": "train/rows_per_second",
    "t_delta": "drift/t_delta",
    "pilot_mse_early": "drift/mse_early",
    "pilot_mse_full": "drift/mse_full",
}


def log_scalars(board: SummaryWriter, report: EpochReport) -> None:
    scalars = {f"loss/{name}": loss for name, loss in report.tally.means.items()}
    scalars |= {_TAGS[name]: value for name, value in report.summary().items() if name in _TAGS}
    for tag, value in scalars.items():
        board.add_scalar(tag, value, report.step)
    if report.pilot:
        board.add_histogram("drift/breakpoints", report.pilot.breakpoints, report.step, bins="auto")


def log_images(board: SummaryWriter, images: Mapping[str, np.ndarray], step: int) -> None:
    for name, pixels in images.items():
        board.add_image(f"drift/{name}", pixels, step, dataformats="HWC")
