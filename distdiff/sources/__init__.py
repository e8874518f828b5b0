"""The data that a config names."""

from pathlib import Path

from distdiff.config import Config
from distdiff.config.catalogue import DEMO, STREAM
from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError
from distdiff.named import application
from distdiff.sources.benchmarks import load_benchmark
from distdiff.sources.demo import synthetic_panel


def load_panel(config: Config) -> Panel:
    if config.data.path:
        panel: Panel = application("reading:read_and_warn")(Path(config.data.path), config.reading)
        return panel
    if not (name := config.data.dataset):
        raise DistdiffError("This model was fitted on data in memory. Name a file with --data.")
    if name in (DEMO, STREAM):
        return synthetic_panel() if name == DEMO else application("prior.stream:stream_sample")()
    return load_benchmark(name).warned()
