"""Write the test split's samples into one `.npz`. They need not fit into memory."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from distdiff.data.panel import Panel
from distdiff.data.windows import Windows
from distdiff.evaluation.scoring import Progress
from distdiff.migrations import Record
from distdiff.model.model import Model
from distdiff.model.paths import draw_paths, path_chunk_size, usual_copula
from distdiff.runtime.ranks import Ranks
from distdiff.storage import output_file


def _labels(panel: Panel, windows: Windows) -> dict[str, np.ndarray]:
    """Label each row, in the order in which the windows' indices gather them."""
    series = np.repeat(np.arange(len(windows.counts)), windows.counts)
    places = np.arange(windows.rows) - windows.row_offsets[series]
    if windows.width > 1:
        places, series = np.divmod(np.arange(windows.rows), windows.width)
    times = panel.times(series, windows.first[series] + places * windows.stride)
    if isinstance(times, pd.DatetimeIndex) and times.tz:
        times = times.tz_convert(None)
    labels = {"origins": times.to_numpy(), "series": series, "names": np.array(panel.names)}
    return labels | vars(windows.panel.scaler)


def save_samples(
    model: Model,
    panel: Panel,
    windows: Windows,
    path: Path,
    ranks: Ranks,
    progress: Progress,
    *,
    trajectory: bool,
) -> None:
    """The ranks share the work, and the main one collects it in a file beside the output."""
    network = model.networks[0]
    steps = network.grid.steps if trajectory else ()

    def draw(rows: Tensor) -> np.ndarray:
        batch = windows.gather(rows)
        estimates = network.trajectory(batch, model.samples, steps) if steps else ()
        paths = draw_paths(model, batch, usual_copula(model, batch, windows))
        return (
            torch.cat([batch.target[:, None], paths, *(y for _, y in estimates)], 1).cpu().numpy()
        )

    def begin() -> None:
        folder = path.parent if path.is_file() or not path.exists() else Path(tempfile.gettempdir())
        folder.mkdir(parents=True, exist_ok=True)
        files.append(stack.enter_context(tempfile.TemporaryFile(dir=folder, buffering=0)))  # noqa: SIM115

    def end() -> None:
        values = np.memmap(files[0], np.float32, "r").reshape(windows.rows, -1, windows.horizon)
        drawn = values[:, 1:].reshape(windows.rows, -1, model.samples, windows.horizon)
        arrays: Record = _labels(panel, windows) | {"truth": values[:, 0], "samples": drawn[:, 0]}
        arrays |= {"steps": np.array(steps), "trajectory": drawn[:, 1:]} if steps else {}
        with output_file(path) as output:
            np.savez(output, **arrays)

    files: list[IO[bytes]] = []  # only the main rank has one
    size, done = max(path_chunk_size(model, windows) // (1 + len(steps)), 1), 0
    with ExitStack() as stack:
        ranks.from_main(begin)
        for values in ranks.map_chunks(draw, torch.arange(len(windows)), size):
            ranks.from_main(lambda: values.tofile(files[0]))  # noqa: B023
            progress("Saving samples", done := done + len(values), windows.rows)
        ranks.patiently_from_main(end)
