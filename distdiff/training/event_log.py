"""TensorBoard's event files, written without a thread so that a full disk is an ordinary error."""

import os
import socket
import textwrap
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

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


def pilot_scalars(pilot: PilotResult) -> dict[str, float]:
    found = pilot.findings().items()
    return {f"drift/{name}": value for name, value in found if name in _FINDINGS or "mse" in name}


def scalars_of(report: EpochReport) -> dict[str, float]:
    values = {f"loss/{name}": loss for name, loss in report.tally.means.items()}
    return values | tagged(report.summary()) | (pilot_scalars(report.pilot) if report.pilot else {})


class EventLog:
    """Everything is logged once per epoch, against the optimiser step."""

    def __init__(self, folder: Path, resumed_at: int) -> None:
        """Whatever an earlier process logged after that step is withdrawn."""
        folder.mkdir(parents=True, exist_ok=True)
        # TensorBoard reads a folder's files in the order of their names.
        name = f"events.out.tfevents.{time.time():.6f}.{socket.gethostname()}.{os.getpid()}"
        self.path, start = folder / name, SessionLog(status=SessionLog.START)
        self._append(
            Event(file_version="brain.Event:2"), Event(step=resumed_at + 1, session_log=start)
        )

    def _append(self, *events: Any) -> None:
        with naming(self.path), self.path.open("ab") as file:
            for event in events:
                event.wall_time = time.time()
                RecordWriter(file).write(event.SerializeToString())

    def _add(self, summaries: list[Any], step: int = 0) -> None:
        self._append(*(Event(summary=one, step=step) for one in summaries))

    def scalars(self, report: EpochReport) -> None:
        self._numbers(scalars_of(report), report.pilot, report.step)

    def pilot(self, pilot: PilotResult, step: int) -> None:
        self._numbers(pilot_scalars(pilot), pilot, step)

    def _numbers(self, scalars: Mapping[str, float], pilot: PilotResult | None, step: int) -> None:
        summaries = [summary.scalar(tag, value) for tag, value in scalars.items()]
        if pilot:
            summaries.append(summary.histogram("drift/breakpoints", pilot.breakpoints, "auto"))
        self._add(summaries, step)

    def images(self, images: Mapping[str, np.ndarray], step: int) -> None:
        self._add([summary.image(*pair, dataformats="HWC") for pair in images.items()], step)

    def config(self, config: Config) -> None:
        """For the Text tab. Indented, Markdown shows it as it is."""
        self._add([summary.text("config", textwrap.indent(dump_config(config), "    "))])

    def hyperparameters(self, settings: dict[str, Any], scores: dict[str, float]) -> None:
        """A row of the HParams tab."""
        self._add(
            [*summary.hparams(settings, scores), *map(summary.scalar, scores, scores.values())]
        )
