"""Train every built-in method on the ranks of one launch: methods_probe.py FILE FOLDER."""

import sys
from pathlib import Path

import torch
from shrunk import METHODS, shrunk

import distdiff.training.folder
from distdiff.config import build_config
from distdiff.methods import tmdm
from distdiff.runtime.ranks import Ranks
from distdiff.training.folder import RunFolder, train_run


def config_of(method, file):
    return build_config(shrunk(method), {"data.path": str(file)})


def without_what_each_rank_does_alone(patch):
    """Each rank draws TMDM's latent, and takes D3U's batch statistics, by itself."""
    patch(tmdm, "_LATENT_NOISE", 0.0)
    patch(torch.nn, "BatchNorm1d", torch.nn.LayerNorm)


if __name__ == "__main__":
    without_what_each_rank_does_alone(setattr)
    distdiff.training.folder.draw_figures = lambda _: {}
    ranks = Ranks(config_of("flow", sys.argv[1]).runtime)
    for method in METHODS:
        train_run(config_of(method, sys.argv[1]), RunFolder(Path(sys.argv[2], method), ranks))
    ranks.close()
