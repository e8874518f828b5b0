"""A whole fit of the flow preset, beside one of the default."""

from functools import partial

from benchmarks.measuring import Tables, timed
from distdiff.config import build_config
from distdiff.runtime.ranks import Ranks
from distdiff.sources import load_panel
from distdiff.training.fit import fit
from distdiff.training.run import Run


def _seconds(dataset: str, preset: str) -> float:
    config = build_config({"data.dataset": dataset, "preset": preset})
    return timed(partial(fit, config, load_panel(config), Run(Ranks(config.runtime))))


def run() -> Tables:
    table = [["A fit on", "default, s", "flow, s", "Ratio"]]
    for dataset in ("etth1", "exchange"):
        default, flow = (_seconds(dataset, preset) for preset in ("default", "flow"))
        table.append([dataset, f"{default:.0f}", f"{flow:.0f}", f"{flow / default:.2f}x"])
    return {"flow": table}
