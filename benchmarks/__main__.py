"""Run benchmarks on an idle machine, and write each one's table to `results/benchmarks/`."""

import argparse
import warnings
from importlib import import_module
from pathlib import Path

from benchmarks.measuring import hardware
from distdiff.display.tables import to_markdown
from distdiff.runtime.threads import tune_process
from distdiff.storage import write_atomically

SPEED = ["sampling", "step", "ranks", "busy", "series", "peers", "startup"]
OTHERS = [
    "ets",
    "chronos",
    "reader",
    "monitoring",
    "scale",
    "overhead",
    "pruning",
    "portfolio",
    "gains",
    "large",
    "memory",
    "paths",
    "flow",
    "related",
    "scenarios",
    "sharing",
    "gpu",
    "pilots",
    "auto",
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="+", choices=["speed", *SPEED, *OTHERS])
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in (n for given in arguments.names for n in (SPEED if given == "speed" else [given])):
        tune_process(None)
        for label, rows in import_module(f"benchmarks.{name}").run().items():
            print(text := to_markdown(rows), flush=True)
            write_atomically(arguments.out / f"{label}.md", text)
    write_atomically(arguments.out / "hardware.md", hardware())


if __name__ == "__main__":
    main()
