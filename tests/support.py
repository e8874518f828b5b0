"""Small settings, tables and real processes for the tests."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from distdiff import Forecaster
from distdiff.config import build_config
from distdiff.config.loading import read_settings
from distdiff.methods.plugins import load_plugins
from distdiff.runtime.processes import is_alive
from distdiff.training.assembly import Assembly

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = {"mlp": "own_denoiser", "mixing": "mixing_series", "residual": "two_stages"}
PLUGINS = {name: ROOT / "examples" / f"{file}.py" for name, file in EXAMPLES.items()}
PLUGIN = PLUGINS["mlp"]
FAMILIES = {name: ROOT / "tests" / "tiny" / f"{name}.yaml" for name in ("patch", "prior", *PLUGINS)}
TINY = FAMILIES["patch"]
DISTDIFF = [sys.executable, "-m", "distdiff"]
PATIENCE = 400  # seconds; only a hang ever waits this long


def tiny_config(settings=None, family="patch"):
    load_plugins([str(PLUGINS.get(family, PLUGIN))])
    return build_config({"data.dataset": "demo"}, read_settings(FAMILIES[family]), settings or {})


def tiny_flags(family):
    return ["--config", FAMILIES[family], "--plugin", PLUGINS.get(family, PLUGIN)]


def sets(**sections):
    """sets(model={"width": 8}) -> ["--set", "model.width=8"]"""
    pairs = (f"{name}.{k}={v}" for name, section in sections.items() for k, v in section.items())
    return [part for pair in pairs for part in ("--set", pair)]


def wide_frame(length=400, names=("a", "b", "c"), frequency="h", seed=0):
    """Levels 10, 20, ... under a wave of 24 steps and amplitude 3, with noise of deviation 1."""
    random = np.random.default_rng(seed)
    wave = np.sin(np.arange(length) * np.pi / 12)[:, None]
    values = 10 * (1 + np.arange(len(names))) + 3 * wave + random.normal(size=(length, len(names)))
    times = pd.date_range("2023-01-02", periods=length, freq=frequency, name="date")
    return pd.DataFrame(values.round(3), times, list(names))


def fit(data, **settings):
    return Forecaster(config=TINY, settings=settings).fit(data)


def model_of(trainer):
    return Assembly(trainer).model()


def long_form(frame):
    return frame.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")


def of(table, name):
    return table[table["unique_id"] == name].reset_index(drop=True)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def accelerate(config="cpu_ranks", *options):
    """Ranks that meet on loopback."""
    path = ROOT / "configs" / "accelerate" / f"{config}.yaml"
    launcher = [sys.executable, "-m", "accelerate.commands.launch", "--config_file", path]
    return [
        *launcher,
        "--main_process_ip",
        "127.0.0.1",
        "--main_process_port",
        free_port(),
        *options,
    ]


class Job:
    """A process in a session of its own, whose output goes to a file."""

    def __init__(self, command, cwd, **environment):
        self.log = Path(cwd) / f"job-{time.monotonic_ns()}.log"
        self.seen = set()
        variables = {"GLOO_SOCKET_IFNAME": "lo", "ACCELERATE_USE_CPU": "1", **environment}
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [str(part) for part in command],
                cwd=cwd,
                env=os.environ | variables,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

    @property
    def output(self):
        return self.log.read_text()

    def family(self):
        """Every descendant seen so far that still runs."""
        with suppress(psutil.NoSuchProcess):
            if self.process.poll() is None:
                self.seen |= set(psutil.Process(self.process.pid).children(recursive=True))
        return [process for process in self.seen if is_alive(process)]

    def until(self, condition, pause=0.05):
        def reached():
            self.family()
            running = self.process.poll() is None
            met = condition()
            assert met or running, self.output
            return met

        wait_for(reached, pause)

    def wait(self, status=0):
        self.until(lambda: self.process.poll() is not None, pause=0.3)
        assert status is None or self.process.returncode == status, self.output
        return self.process.returncode


def wait_for(condition, pause=0.05, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)


@contextmanager
def started(command, cwd, **environment):
    job = Job(command, cwd, **environment)
    try:
        yield job
    finally:
        for process in job.family():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        job.process.kill()
        job.process.wait()


def finish(command, cwd, status=0, **environment):
    with started(command, cwd, **environment) as job:
        job.wait(status)
        return job.output


def failing_tracker(monkeypatch, released):
    """The only tracker of any run. Its `log` hangs until it is released, and then fails."""
    from accelerate.tracking import GeneralTracker

    calls = []

    class Silent(GeneralTracker):
        name, requires_logging_directory, tracker = "silent", False, None

        def store_init_configuration(self, settings):
            calls.append("start")

        def log(self, scalars, step):
            calls.append("log")
            assert released.wait(PATIENCE)
            raise ConnectionError("it did not answer")

    def chosen(config):
        return [Silent() for _ in config.logging.trackers]

    for module in ("trackers", "folder"):
        monkeypatch.setattr(f"distdiff.training.{module}.tracker_names", chosen)
    return calls


def events(folder):
    return EventAccumulator(str(folder), {"images": 0, "histograms": 0, "scalars": 0}).Reload()
