"""The data that a config names."""

from pathlib import Path

from distdiff.config import Config
from distdiff.config.catalogue import DEMO, STREAM
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, warn
from distdiff.named import application
from distdiff.sources.benchmarks import load_benchmark
from distdiff.sources.demo import synthetic_panel


def load_panel(config: Config) -> Panel:
    if config.data.path:
        panel: Panel = application("reading:read_panel")(Path(config.data.path), config.reading)
    elif config.data.dataset == DEMO:
        panel = synthetic_panel()
    elif config.data.dataset == STREAM:
        panel = application("prior.stream:stream_sample")()
    elif config.data.dataset:
        panel = load_benchmark(config.data.dataset)
    else:
        raise DistdiffError("This model was fitted on data in memory. Name a file with --data.")
    for warning in panel.warnings:
        warn(warning)
    return panel
