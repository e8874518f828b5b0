"""Use distdiff on the stand-in for CUDA: gpu_probe.py LIBRARY SCENARIO [ARGUMENT ...].

It leaves what the scenario saw in `outcome.json`.
"""

import copy
import ctypes
import json
import sys
import warnings
from functools import partial
from itertools import count
from pathlib import Path
from unittest.mock import patch

ctypes.CDLL(sys.argv[1], ctypes.RTLD_GLOBAL)

import numpy as np
import stand_in
import torch

stand_in.install()

from shrunk import METHODS, shrunk
from support import FAMILIES, TINY, events, tiny_config, wide_frame
from torch import nn

import distdiff
from distdiff import Forecaster
from distdiff.cli import main
from distdiff.config import build_config, changed
from distdiff.config.files import shipped
from distdiff.config.loading import read_settings
from distdiff.evaluation.drift import Pilot
from distdiff.evaluation.scoring import silently
from distdiff.networks import attention, layers
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.resources import Resources
from distdiff.sources import load_panel
from distdiff.sources.demo import synthetic_panel
from distdiff.training.trainer import Trainer
from distdiff.training.weighting import Judge
from distdiff.tuning.definition import define
from distdiff.tuning.delivery import deliver
from distdiff.tuning.execution.worker import Worker
from distdiff.tuning.ledger import Ledger
from distdiff.tuning.recorder import Recorder
from distdiff.tuning.request import Request
from distdiff.tuning.rounds import SearchRounds

SHORT = {"training.epochs": 1, "training.steps_per_epoch": 3, "pilot.windows": 2}
SHORT |= {"diffusion.sampling_steps": 5}
HALF = {"runtime.precision": "bfloat16"}


def trainer_of(config, panel=None):
    return Trainer(config, panel or load_panel(config), Ranks(config.runtime))


def built_in(name):
    """The settings of a preset or of the prior. No plugin is loaded, as that changes `predict`."""
    if name in METHODS:
        return shrunk(name, model={"dropout": 0.1}) | HALF
    if name == "prior":
        return read_settings(FAMILIES["prior"]) | HALF
    return read_settings(TINY) | HALF | {"preset": name, "model.prior": "none"}


def status(*arguments):
    try:
        main([*map(str, arguments)])
    except SystemExit as ending:
        return ending.code


def eager_steps(config, numbers):
    """What steps do, after others of the same shapes have made the constants."""
    trainer, seen = trainer_of(changed(config, {"runtime.graphs": False})), []
    for number in numbers:
        trainer.tally.add(*trainer.stepper(number, None))
    for number, t_delta in zip(numbers, (None, 350), strict=True):
        with stand_in.recorded() as recording:
            trainer.tally.add(*trainer.stepper(number, t_delta))
        seen.append(recording)
    # The first two operations put the step's number and t_δ into their tensors.
    first, second = (recording.operations[2:] for recording in seen)
    return {
        "waits": seen[0].waits + seen[1].waits,
        "operations": len(second),
        "differences": [pair for pair in zip(first, second, strict=False) if pair[0] != pair[1]],
    }


def error_of_a_fit(family, settings, **roles):
    frame, newer = wide_frame(200), wide_frame(230)
    model = Forecaster(config=FAMILIES[family], settings=settings, **roles).fit(frame).update(newer)
    assert model._model.device.type == "cuda"
    for sampler in ("calibrated", "early", "instance"):
        assert np.isfinite(model.sample(newer, 2, sampler=sampler, horizon=14)["y"]).all()
    model.totals(newer, samples=4)
    model.save(family, overwrite=True)
    return float(
        np.abs(model.predict(newer)["mean"] - wide_frame(242)[230:].T.to_numpy().ravel()).mean()
    )


def device_after_a_cpu_model_is_used():
    model, frame = Forecaster.load("patch", "cpu"), wide_frame(260)
    model.backtest(frame, update_every=9)
    devices = [model.update(frame)._model.device.type, model.fit(frame)._model.device.type]
    with torch.device("cuda"):
        devices.append(model.fit(frame)._model.device.type)
    return devices


def in_precision(precision):
    with stand_in.recorded() as control:
        torch.tensor([1.0], device="cuda").item()
    chosen = {"runtime.precision": precision}
    extras = chosen | {"reading.holidays": "DE", "training.accumulation": 2}
    stream = build_config(
        read_settings(shipped("configs/pretrain.yaml")), chosen, {"training.batch_size": 4}
    )
    sizes = ["training.batch_size=4", "training.validation_rows=8", "pilot.windows=2"]
    flags = [f"--set={one}" for one in (*sizes, f"runtime.precision={precision}")]
    short = SHORT | chosen
    return {
        "control": control.waits,
        "errors": [error_of_a_fit("patch", short), error_of_a_fit("prior", short, holidays="DE")],
        "steps": {name: eager_steps(tiny_config(extras, name), (1, 2)) for name in FAMILIES},
        "stream": eager_steps(stream, (2, 5)),
        "devices": device_after_a_cpu_model_is_used(),
        "pretrain": status("pretrain", "--max-steps=4", *flags),
    }


def trained(config, graphs):
    """Steps of each stage, while t_δ and the rate change, and with a resumption among them."""
    length = {"training.epochs": 2, "training.steps_per_epoch": 20, "runtime.graphs": graphs}
    trainer, launched = trainer_of(changed(config, length), synthetic_panel(200, 3)), []
    for stage in range(len(trainer.lengths)):
        if stage:
            trainer.progress.stage = stage
            trainer._enter_stage()
        stepper = trainer.stepper
        for step in range(9):
            if step == 4:
                stepper.optimiser.anneal(3, 10)
            if step == 5:
                stepper.restore(*copy.deepcopy(stepper.state()))
            with stand_in.recorded() as recording:
                losses = stepper(step, 2 + step)[1]
        launched.append(len(recording.operations))
    state = [*stepper.live.state_dict().values(), *stepper.kept.state_dict().values()]
    values = torch.cat([one.flatten().double().cpu() for one in (*state, *losses.values())])
    return values, stepper.shortcuts["graphs"], max(launched)


def beside_eager(config):
    (eager, _, _), (values, graphs, launched) = (trained(config, one) for one in (False, "auto"))
    assert eager.isfinite().all()
    return {"graphs": graphs, "launched": launched, "apart": float((values - eager).abs().max())}


def replays():
    names = "default", "paper", "large", "prior", *METHODS
    configs = {name: build_config(built_in(name)) for name in names}
    scaled = {"runtime.precision": "float16", "training.accumulation": 2}
    configs["float16"] = changed(configs["paper"], scaled | {"training.clip_norm": 1})
    configs["covariates"] = changed(configs["prior"], {"reading.holidays": "DE"})
    configs |= {name: tiny_config(HALF, name) for name in ("mlp", "mixing", "residual")}
    return {name: beside_eager(config) for name, config in configs.items()}


def fallbacks():
    """Networks whose steps a graph cannot repeat. The trick gives a factor of the output."""

    calls = count()

    def refuses(network, x):
        if torch.cuda.is_current_stream_capturing():
            raise RuntimeError("CUDA error: operation not permitted when stream is capturing")
        return 1

    def counts(network, x):
        network.calls += 1
        return 1 + (network.calls > 6)

    tricks = {
        "waits": lambda _, x: 1 + (x.sum().item() > 0),
        "refuses": refuses,
        "differs": lambda *_: 1 + 0.1 * torch.cuda.is_current_stream_capturing(),
        "counts": counts,
        "draws": lambda *_: 1 + (torch.rand(()) < 0.01).item(),
        "draws its own": lambda network, _: 1 + (network.random.random() < 0.01),
        "drifts": lambda *_: 1 + 0.1 * next(calls),
    }

    @distdiff.register("tricky")
    class Tricky(distdiff.Denoiser):
        def __init__(self, context, horizon, trick=""):
            super().__init__()
            self.layers = nn.Sequential(nn.BatchNorm1d(context), nn.Dropout(0.2))
            self.head, self.trick, self.calls = nn.Linear(context, horizon), trick, 0
            self.random = np.random.default_rng(0)

        def forward(self, noisy, t, context):
            x = self.head(self.layers(context))
            return x * tricks[self.trick](self, x) if self.training else x

    settings = built_in("default") | {"model.network": "tricky"}
    configs = {name: build_config(settings, {"model.options.trick": name}) for name in tricks}
    outcome = {name: beside_eager(config) for name, config in configs.items()}
    run = ["train", "--config", TINY, "--set=model.network=tricky", "--out=run", "--epochs=1"]
    assert status(*run, "--set=model.options.trick=differs", "--set=model.samples=4") == 0
    return outcome | {"recorded": json.loads(Path("run/metrics.json").read_text())["graphs"]}


def moved_bytes():
    """Of the paper's network, in a training step and in one step of sampling."""
    settings = {"preset": "paper", "data.dataset": "demo", "runtime.graphs": False}
    trainer, moved = trainer_of(build_config(settings, {"training.batch_windows": 32})), []
    batch = trainer.dataset.test.gather(torch.arange(8))
    sample = partial(trainer.member.paths, batch, 100, stop=trainer.member.grid.start)
    for work in (partial(trainer.stepper, 1, 350), sample):
        work()
        with stand_in.recorded() as recording:
            work()
        moved.append(recording.bytes)
    return moved


def half_precision():
    def as_autocast_has_it(x, *affine):
        return nn.functional.layer_norm(x, x.shape[-1:], *affine)

    ours = moved_bytes()
    with patch.object(layers, "layer_norm", as_autocast_has_it):
        shares = np.divide(ours, moved_bytes()).tolist()

    def kernel(tick, keys):
        """The packed attention launches more kernels, so it wins where the clock runs backwards."""
        stand_in.device.tick, random = tick, torch.Generator().manual_seed(0)
        attention._PACKED_IS_FASTER.clear()
        given = [torch.randn(3, n, 8, generator=random) for n in (4, keys, keys)]
        with torch.autocast("cuda", torch.bfloat16):
            on_gpu = [one.cuda().bfloat16() for one in given]
            attention.attend(*on_gpu, 2)
            with stand_in.recorded() as recording:
                result = attention.attend(*on_gpu, 2)
        assert (result.dtype, recording.waits) == (torch.bfloat16, [])
        assert (result.cpu() - attention.attend(*given, 2)).abs().max() < 0.05
        return "packed" if any("baddbmm" in one for one in recording.operations) else "fused"

    return {"shares": shares, "kernels": [kernel(1, 8), kernel(-1, 8), kernel(-1, 40)]}


def methods():
    """How far each model's forecast on the device is from the CPU's, in widths of its interval."""
    frame, apart = wide_frame(150), {}
    for name in ("paper", "large", *METHODS):
        few = {"diffusion.sampling_steps": 3, "training.epochs": 1, "training.steps_per_epoch": 4}
        model = Forecaster(settings=built_in(name) | few).fit(frame)
        assert np.isfinite(model.sample(frame, 2, sampler="full")["y"]).all()
        model.save(name)
        ours, theirs = model.predict(frame), Forecaster.load(name, "cpu").predict(frame)
        width = (theirs["0.95"] - theirs["0.05"]).mean()
        apart[name] = float((ours["0.5"] - theirs["0.5"]).abs().mean() / width)
    return apart


def commands():
    wide_frame(200).to_csv("data.csv")
    wide_frame(230).to_csv("newer.csv")
    wide_frame(206)[200:][["a"]].to_csv("given.csv")
    short = [f"--set={key}={value}" for key, value in (SHORT | HALF).items()]
    train = ["train", "--config", TINY, "--data", "data.csv", *short]
    Path("study.yaml").write_text((TINY.parents[1] / "fixtures/v4/study.yaml").read_text())
    lines = [
        [*train, "--out=run", "--holidays=DE", "--set=training.objective=crps"],
        [
            *train,
            "--out=paper",
            "--preset=paper",
            "--set=pilot.samples=12",
            "--set=training.epochs=2",
        ],
        ["train", "--out=paper", "--resume"],
        ["evaluate", "run", "--joint", "--save=samples.npz", "--stride=9"],
        ["drift", "run", "--samples=4", "--windows=2", "--out=drift.png"],
        ["compare", "run", "paper", "--stride=9"],
        ["update", "run", "--data=newer.csv", "--out=updated"],
        ["forecast", "run", "--out=forecast.csv", "--given=given.csv", "--plot=forecast.png"],
        ["forecast", "run", "--out=total.csv", "--total=all", "--set=evaluation.samples=8"],
        ["forecast", "--data=data.csv", "--horizon=6", "--out=prior.csv"],
        ["backtest", "run", "--track", "--stride=12"],
        ["anomalies", "run", "--data=newer.csv", "--out=anomalies.csv"],
        ["study", "study.yaml", "--serial", "--out=study"],
    ]
    pilots, run = [], Pilot.run

    def noted(size, *given):
        pilots.append([size.samples, (found := run(size, *given)).t_delta])
        return found

    statuses = {}
    for line in lines:
        with patch.object(Pilot, "run", noted if "--out=paper" in line else run):
            statuses[" ".join(map(str, line))] = status(*line)
    prior = Forecaster.pretrained(6, holidays="DE", related=True)
    assert np.isfinite(prior.explain(wide_frame(200)).select_dtypes("number")).all(axis=None)
    logged = events("paper/tensorboard").Scalars("drift/t_delta")
    return {
        "statuses": statuses,
        "pilots": pilots,
        "logged": [[one.step, one.value] for one in logged],
        "metrics": json.loads(Path("paper/metrics.json").read_text()),
    }


def search():
    """Trials and their delivery, without the Ray between them."""
    settings = built_in("paper") | SHORT | {"pilot.samples": 12, "model.linear_blend": True}
    request = Request(settings, trials=2, reruns=0, seeds=1)
    definition, panels = define(request, request.checked_space(None), synthetic_panel(500, 2))
    ledger, worker = Ledger(Path("search"), definition, []), Worker(Resources(gpus=1))
    recorder, samples, weighed = Recorder(SearchRounds(ledger), 1, silently), set(), set()
    run, losses = Pilot.run, Judge.losses
    Pilot.run = lambda size, *given: samples.add(size.samples) or run(size, *given)
    Judge.losses = lambda *given: weighed.add((found := losses(*given)).device.type) or found
    while started := recorder.start(1):
        (trial, task), looks = started, count()
        while trial.status == "running":
            recorder.record(trial, worker.epoch(task, panels["demo"], first=not next(looks)))
    recorder.close()
    deliver(ledger, panels, silently)
    return {
        "trials": [[trial.origin, trial.status, trial.reason] for trial in ledger.trials],
        "samples": sorted(samples),
        "weighed on": sorted(weighed),
        "delivered": bool(definition.cells[0].delivery),
    }


def doctor():
    with patch("distdiff.doctor.report._PRESETS", {"default": built_in("default")}):
        return status("doctor", "--no-compile")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    Path("outcome.json").write_text(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
