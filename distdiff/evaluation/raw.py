"""Write the test split's samples into one `.npz`, a chunk at a time."""

import shutil
import tempfile
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import torch
from numpy.lib import format as npy
from torch import Tensor

from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.evaluation.scoring import Progress
from distdiff.forecasting.samplers import Predictor
from distdiff.runtime.ranks import Ranks
from distdiff.storage import output_file

_PIECE_VALUES = 2**23


class _Arrays:
    """Arrays that grow along their first axis, each in a temporary file."""

    def __init__(self, rows: int, folder: Path, stack: ExitStack) -> None:
        self.rows, self.folder, self.stack = rows, folder, stack
        self.files: dict[str, IO[bytes]] = {}

    def append(self, pieces: Mapping[str, np.ndarray]) -> None:
        for name, piece in pieces.items():
            if name not in self.files:
                file = self.stack.enter_context(tempfile.TemporaryFile(dir=self.folder))  # noqa: SIM115
                header = {"descr": piece.dtype.str, "shape": (self.rows, *piece.shape[1:])}
                npy.write_array_header_1_0(file, header | {"fortran_order": False})
                self.files[name] = file
            self.files[name].write(piece.tobytes())

    def write(self, output: IO[bytes], whole: Mapping[str, np.ndarray]) -> None:
        with zipfile.ZipFile(output, "w") as archive:
            for name, array in whole.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, array, allow_pickle=False)
            for name, file in self.files.items():
                with file, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    file.seek(0)
                    shutil.copyfileobj(file, member)


def _labels(dataset: Dataset, windows: Windows) -> dict[str, np.ndarray]:
    """Of each row, in the order in which the windows' indices gather them."""
    series = np.repeat(np.arange(len(windows.counts)), windows.counts)
    places = np.arange(windows.rows) - windows.row_offsets[series]
    if windows.width > 1:
        places, series = np.divmod(np.arange(windows.rows), windows.width)
    times = dataset.panel.times(series, windows.first[series] + places * windows.stride)
    if isinstance(times, pd.DatetimeIndex) and times.tz:
        times = times.tz_convert(None)
    scaler, names = dataset.scaler, np.array(dataset.panel.names)
    return {"origins": times.to_numpy(), "series": series, "names": names} | vars(scaler)


def save_samples(
    predictor: Predictor,
    dataset: Dataset,
    windows: Windows,
    path: Path,
    ranks: Ranks,
    progress: Progress,
    *,
    trajectory: bool,
) -> None:
    """The ranks share each piece, and the main one writes it."""
    network = predictor.ensemble.first.inference(predictor.config)
    steps = network.grid.steps if trajectory else ()
    shape = windows.width, 1 + (1 + len(steps)) * predictor.samples, windows.horizon

    def draw(rows: Tensor) -> list[Tensor]:
        chunks = []
        for batch in predictor.chunks(windows, ranks.shard(rows), paths=True):
            estimates = network.trajectory(batch, predictor.samples, steps) if steps else ()
            paths = predictor.paths(batch, predictor.usual_law(batch, windows))
            parts = batch.target[:, None], paths, *(y for _, y in estimates)
            chunks.append(torch.cat(parts, 1).view(-1, *shape))
        return chunks

    def begin() -> None:
        folder = path.parent if path.is_file() or not path.exists() else Path(tempfile.gettempdir())
        folder.mkdir(parents=True, exist_ok=True)
        writers.append(_Arrays(windows.rows, folder, stack))

    def append(values: np.ndarray) -> None:
        drawn = values[:, 1:].reshape(len(values), -1, predictor.samples, windows.horizon)
        pieces = {"truth": values[:, 0], "samples": drawn[:, 0]}
        writers[0].append(pieces | ({"trajectory": drawn[:, 1:]} if steps else {}))

    def end() -> None:
        grid = {"steps": np.array(steps)} if steps else {}
        with output_file(path) as output:
            writers[0].write(output, _labels(dataset, windows) | grid)

    writers: list[_Arrays] = []  # only the main rank has one
    pieces = torch.arange(len(windows)).split(max(_PIECE_VALUES // int(np.prod(shape)), ranks.size))
    with ExitStack() as stack:
        ranks.from_main(begin)
        for done, rows in enumerate(pieces, 1):
            values = ranks.gather(ranks.all_or_none(partial(draw, rows)), len(rows), *shape)
            ranks.from_main(partial(append, values.flatten(0, 1).numpy()))
            progress("Saving samples", done, len(pieces))
        ranks.patiently_from_main(end)
