"""What TensorBoard shows of a run, under the names that the trackers get too."""

import textwrap
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from distdiff.config import Config, dump_config
from distdiff.diffusion.pilot_result import PilotResult
from distdiff.storage import naming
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
    "pilot_corrected_mse_early": "drift/corrected_mse_early",
    "pilot_corrected_mse_full": "drift/corrected_mse_full",
}
_FINDINGS = ("t_delta", "drift", "drift_low", "drift_high", "noise", "control_t_delta")


def tagged(row: Mapping[str, float]) -> dict[str, float]:
    """A row of the history, under the names that TensorBoard and the trackers show."""
    return {_TAGS[name]: value for name, value in row.items() if name in _TAGS}


def scalars_of(report: EpochReport | PilotResult) -> dict[str, float]:
    if isinstance(report, PilotResult):
        found = report.findings().items()
        return {
            f"drift/{name}": value for name, value in found if name in _FINDINGS or "mse" in name
        }
    losses = {f"loss/{name}": loss for name, loss in report.tally.means.items()}
    return losses | tagged(report.summary()) | (scalars_of(report.pilot) if report.pilot else {})


class EventLog(SummaryWriter):
    """Everything is logged once per epoch, against the optimiser step."""

    def __init__(self, folder: Path, resumed_at: int) -> None:
        """Whatever an earlier process logged after that step is withdrawn."""
        super().__init__(str(folder), purge_step=resumed_at + 1)

    def log(
        self, report: EpochReport | PilotResult, images: Mapping[str, np.ndarray], step: int
    ) -> None:
        with naming(Path(self.log_dir)):
            for tag, value in scalars_of(report).items():
                self.add_scalar(tag, value, step)
            if pilot := report if isinstance(report, PilotResult) else report.pilot:
                self.add_histogram("drift/breakpoints", pilot.breakpoints, step, "auto")
            self.images(images, step)

    def images(self, images: Mapping[str, np.ndarray], step: int) -> None:
        for tag, pixels in images.items():
            self.add_image(tag, pixels, step, dataformats="HWC")
        self.flush()

    def config(self, config: Config) -> None:
        """Fill the Text tab. Indented, Markdown shows the config as it is."""
        self.add_text("config", textwrap.indent(dump_config(config), "    "), 0)

    def close(self) -> None:
        with naming(Path(self.log_dir)):
            super().close()
