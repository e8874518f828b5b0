"""Train every built-in method on the ranks of one launch: methods_probe.py FILE FOLDER."""

import sys
from pathlib import Path

from shrunk import METHODS, shrunk

import distdiff.training.folder
from distdiff.config import build_config
from distdiff.fitting.run import train_run
from distdiff.runtime.ranks import Ranks


def config_of(method, file):
    return build_config(shrunk(method), {"data.path": str(file)})


if __name__ == "__main__":
    distdiff.training.folder.draw_figures = lambda _: {}
    ranks = Ranks(config_of("flow", sys.argv[1]).runtime)
    for method in METHODS:
        train_run(config_of(method, sys.argv[1]), Path(sys.argv[2], method), ranks)
    ranks.close()
