"""Use distdiff on the stand-in for CUDA, in the given precision. Leaves what it saw in a file."""

import ctypes
import json
import sys
import warnings
from pathlib import Path

ctypes.CDLL(sys.argv[1], ctypes.RTLD_GLOBAL)

import numpy as np  # noqa: E402
import stand_in  # noqa: E402
import torch  # noqa: E402

stand_in.install()

from support import FAMILIES, tiny_config, wide_frame  # noqa: E402

from distdiff import Forecaster  # noqa: E402
from distdiff.cli import main  # noqa: E402
from distdiff.config import build_config  # noqa: E402
from distdiff.config.files import shipped  # noqa: E402
from distdiff.config.loading import read_settings  # noqa: E402
from distdiff.runtime.ranks import Ranks  # noqa: E402
from distdiff.sources import load_panel  # noqa: E402
from distdiff.training.trainer import Trainer  # noqa: E402

PRECISION = {"runtime.precision": sys.argv[2]}
SHORT = PRECISION | {"training.epochs": 1, "training.steps_per_epoch": 3, "pilot.windows": 2}
SHORT |= {"diffusion.sampling_steps": 5}


def steps(config, numbers):
    """What steps do, after others of the same shapes have made the constants."""
    trainer, seen = Trainer(config, load_panel(config), Ranks(config.runtime)), []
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


def error_of_a_fit(family, **roles):
    frame, newer = wide_frame(200), wide_frame(230)
    model = Forecaster(config=FAMILIES[family], settings=SHORT, **roles).fit(frame).update(newer)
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


def status(*arguments):
    try:
        main([*arguments, f"--set=runtime.precision={sys.argv[2]}"])
    except SystemExit as ending:
        return ending.code


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with stand_in.recorded() as control:
        torch.tensor([1.0], device="cuda").item()
    extras = PRECISION | {"reading.holidays": "DE", "training.accumulation": 2}
    stream = build_config(
        read_settings(shipped("configs/pretrain.yaml")), PRECISION, {"training.batch_size": 4}
    )
    outcome = {
        "control": control.waits,
        "steps": {name: steps(tiny_config(extras, name), (1, 2)) for name in FAMILIES},
        "stream": steps(stream, (2, 5)),
        "errors": [error_of_a_fit("patch"), error_of_a_fit("prior", holidays="DE")],
        "devices": device_after_a_cpu_model_is_used(),
        "pretrain": status(
            "pretrain",
            "--max-steps=4",
            "--set=training.batch_size=4",
            "--set=training.validation_rows=8",
            "--set=pilot.windows=2",
        ),
    }
    Path("outcome.json").write_text(json.dumps(outcome))
