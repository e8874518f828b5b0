"""A GPU's figures from one command: steps, the sampler, whole runs by phase, and a short search.

The data is generated, in the benchmarks' shapes. Only the search needs Ray and Optuna, and nothing
needs the reader. On a CPU everything is small, which tests the command and measures little.
"""

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from benchmarks.generated import write_lookalike
from benchmarks.measuring import (
    DEVICE,
    DISTDIFF,
    Tables,
    command,
    interleaved,
    milliseconds,
    ratio,
    stepping,
    timed,
    trainer_for,
)
from benchmarks.step import PEAK_SIZE, plain_network, plain_step
from distdiff.config import changed
from distdiff.config.catalogue import benchmarks, dataset_title
from distdiff.data.panel import Panel
from distdiff.diffusion.grid import FULL
from distdiff.evaluation.held_out import score_test_split
from distdiff.methods.cost import flops_of, training_flops
from distdiff.model.member import Member
from distdiff.networks.compiling import compile_verdict
from distdiff.sources.demo import synthetic_panel
from distdiff.training.fit import finished_model
from distdiff.training.run import Run
from distdiff.training.trainer import Trainer
from distdiff.tuning.ledger import Ledger

CASES = [("default", "etth1"), ("paper", "etth1"), ("paper", "electricity"), ("paper", "traffic")]
_SMALL = {
    "model": {"width": 16, "feedforward": 16, "encoder_layers": 1, "decoder_layers": 1},
    "training": {"batch_size": 32, "max_steps": 8, "steps_per_epoch": 4, "validation_rows": 64},
    "pilot": {"windows": 3, "samples": 4},
    "evaluation": {"samples": 8, "windows": 2},
}
# A whole run on hundreds of series takes far longer than the benchmark may.
_CUT = {"training.max_steps": 100, "evaluation.windows": 64, "pilot.windows": 16}
ON_GPU = DEVICE.type == "cuda"
_ROUNDS, _SECONDS, _SAMPLED_ROWS = (3, 0.5, 512) if ON_GPU else (1, 0, 4)


@cache
def _panel(name: str) -> Panel:
    shape = benchmarks()[name]
    return synthetic_panel(shape.rows, shape.series if ON_GPU else min(shape.series, 16))


def _trainer(preset: str, name: str, settings: dict[str, Any]) -> Trainer:
    chosen = {"preset": preset, "data.dataset": name}
    return trainer_for(chosen | (settings if ON_GPU else _SMALL), _panel(name))


def _beside_plain(plain: Callable, ours: Callable, flops: float, dtype: torch.dtype) -> list[str]:
    """The peak is the best square matrix product in our precision, in the same rounds."""
    square = torch.randn(PEAK_SIZE, PEAK_SIZE, device=DEVICE, dtype=dtype)
    works: dict[str, Callable] = {
        "plain": plain,
        "ours": ours,
        "peak": partial(torch.mm, square, square),
    }
    for work in 3 * [*works.values()]:  # these compile and capture
        timed(work)
    times = interleaved(works, _ROUNDS, _SECONDS)
    peak, achieved = 2 * PEAK_SIZE**3 / min(times["peak"]), flops / statistics.median(times["ours"])
    speeds = (milliseconds(times[side]) for side in ("plain", "ours"))
    share = f"{achieved / peak:.1%} of {peak / 1e12:,.1f} TFLOPS"
    return [*speeds, ratio(times["plain"], times["ours"]), share]


def _spelt(verdict: bool | str) -> str:
    return verdict if isinstance(verdict, str) else "yes" if verdict else "no"


def _step(trainer: Trainer) -> list[str]:
    flops, stepper = trainer.plan.batch_rows * training_flops(trainer.method), trainer.stepper
    figures = _beside_plain(plain_step(trainer), stepping(trainer), flops, stepper.dtype)
    return [*figures, *(_spelt(stepper.shortcuts[name]) for name in ("compiled", "graphs"))]


def _sampler(trainer: Trainer) -> list[str]:
    """Full paths of some rows, compiled if those of the whole test split would be."""
    ours, test, samples = trainer.member, trainer.dataset.test, trainer.config.evaluation.samples
    eager = changed(trainer.config, {"runtime.precision": "float32"})
    plain, batch = (
        Member(plain_network(trainer), eager),
        test.gather(torch.arange(_SAMPLED_ROWS)),
    )
    each = len(ours.grid.down_to(FULL)) * flops_of(trainer.method).of(samples)

    def sample() -> None:
        with ours.planned(test.rows * each):
            ours.paths(batch, samples, stop=FULL)

    plainly = partial(plain.paths, batch, samples, stop=FULL)
    figures = _beside_plain(plainly, sample, _SAMPLED_ROWS * each, trainer.stepper.dtype)
    return [*figures, _spelt(compile_verdict(trainer.method))]


def _phases(preset: str, name: str) -> list[str]:
    began = time.perf_counter()
    trainer = _trainer(preset, name, {} if name == "etth1" else _CUT)
    seconds, models, ranks = [time.perf_counter() - began], [], trainer.ranks
    while not trainer.finished:
        trainer.run_epoch()
    for column in ("training_seconds", "monitoring_seconds"):
        seconds.append(sum(epoch[column] for epoch in trainer.progress.history))
    seconds += map(
        timed,
        (
            trainer.conclude,
            lambda: models.append(finished_model(trainer, trainer.dataset.panel, Run(ranks))),
            lambda: score_test_split(models[0], trainer.dataset, ranks),
        ),
    )
    seconds.append(time.perf_counter() - began)
    return [f"{trainer.progress.step:,}", *(f"{one:.1f}" for one in seconds)]


def _search() -> list[list[str]]:
    flags = ["--dataset", "etth1", "--horizons", 96, "--trials", 4, "--reruns", 0]
    flags += ["--max-steps", 400 if ON_GPU else 4]
    with tempfile.TemporaryDirectory() as folder:
        write_lookalike("etth1", Path(folder))
        search = partial(command, *DISTDIFF, "tune", *flags, "--out", out := Path(folder, "search"))
        seconds = timed(partial(search, DISTDIFF_DATA=folder))
        trials = Ledger.open(out).trials
    held = sum(trial.core_seconds for trial in trials)
    training = sum(epoch["training_seconds"] for trial in trials for epoch in trial.history)
    header = ["Trials on ETTh1's shape", "Whole command, s", "In trials, s", "Of that in steps"]
    return [header, [str(len(trials)), f"{seconds:.0f}", f"{held:.0f}", f"{training / held:.0%}"]]


def run() -> Tables:
    speeds = ["Plain eager float32, ms", "Ours, ms", "Speed-up", "Of the peak", "Compiled"]
    phases = [
        "Set-up",
        "Training",
        "Pilots and validation",
        "Final pilot",
        "Calibration",
        "Scoring",
    ]
    tables: Tables = {
        "gpu_step": [["A training step", *speeds, "As a CUDA graph"]],
        "gpu_sampler": [[f"All samples of {_SAMPLED_ROWS} rows", *speeds]],
        "gpu_run": [["Seconds of a run", "Steps", *phases, "Whole"]],
    }
    for preset, name in CASES:
        label, trainer = f"{preset}, {dataset_title(name)}'s shape", _trainer(preset, name, {})
        tables["gpu_step"].append([label, *_step(trainer)])
        tables["gpu_sampler"].append([label, *_sampler(trainer)])
        del trainer  # with the memory of its graph
        tables["gpu_run"].append([label, *_phases(preset, name)])
    return tables | ({"gpu_search": _search()} if find_spec("ray") and find_spec("optuna") else {})
