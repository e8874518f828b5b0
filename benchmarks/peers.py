"""Wall time to the validation MSE at which a NeuralForecast peer ends."""

import math
import statistics
import time
from itertools import accumulate

import torch

from benchmarks.measuring import PRECISIONS, Tables, ratio, trainer_for
from distdiff.data.dataset import Dataset
from distdiff.data.windows import Windows
from distdiff.studies.peers import Peer

STEPS, SEEDS, STRIDE = 200, 3, 23
_ROWS, _CHECK_STEPS = 128, 10
LIGHTNING = {"float32": "32-true", "bfloat16": "bf16-mixed"}


def mse_of(forecast: torch.Tensor, windows: Windows) -> float:
    target = windows.gather(torch.arange(len(windows))).target
    return float((forecast.to(target) - target).square().mean())


def _peer(name: str, dataset: Dataset, precision: str) -> tuple[float, float]:
    started, windows = time.perf_counter(), dataset.validation.strided(STRIDE)
    peer = Peer.fit(name, dataset, STEPS, LIGHTNING[precision])
    return time.perf_counter() - started, mse_of(peer.forecast(windows), windows)


def _curve(seed: int, dataset: Dataset, goal: float) -> list[tuple[float, float]]:
    """(seconds, MSE) along a default run. As for the peer, the checks are not timed."""
    started = time.perf_counter()
    trainer = trainer_for({"training.seed": seed}, dataset.panel)
    windows = dataset.validation.strided(STRIDE)
    batch, seconds, errors = windows.gather(torch.arange(len(windows))), [], []

    def check() -> None:
        nonlocal started
        if trainer.progress.step % _CHECK_STEPS == 0:
            seconds.append(time.perf_counter() - started)
            errors.append(mse_of(trainer.member.forecast(batch).centre, windows))
            started = time.perf_counter()

    while not trainer.finished and min(errors, default=math.inf) > goal:
        trainer.run_epoch(check)
    return list(zip(accumulate(seconds), errors, strict=True))


def run() -> Tables:
    kinds = [(name, precision) for name in ("PatchTST", "NHITS") for precision in PRECISIONS]
    results: dict[tuple[str, str], list[tuple[float, float, float]]] = {kind: [] for kind in kinds}
    for seed in range(SEEDS):
        dataset = trainer_for({"training.seed": seed, "training.batch_size": _ROWS}).dataset
        Peer.fit("NHITS", dataset, 1)  # imports are not timed
        peers = {kind: _peer(kind[0], dataset, kind[1]) for kind in kinds}
        curve = _curve(seed, dataset, min(mse for _, mse in peers.values()))
        for kind, (seconds, mse) in peers.items():
            ours = next((at for at, error in curve if error <= mse), math.inf)
            results[kind].append((seconds, mse, ours))
    table = [[f"Peer, {STEPS} steps", "Its MSE", "Its seconds", "Our seconds", "Sooner"]]
    for kind, runs in results.items():
        theirs, errors, times = zip(*runs, strict=True)
        medians = [f"{statistics.median(part):.3g}" for part in (errors, theirs, times)]
        table.append([", ".join(kind), *medians, ratio(theirs, times)])
    return {"peers": table}
