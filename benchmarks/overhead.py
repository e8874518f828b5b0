"""The share of a search's core time that its trials spend training and validating."""

import statistics

from benchmarks.measuring import Tables
from benchmarks.searching import search
from distdiff.runtime.threads import usable_cores


def run() -> Tables:
    """Only dropout varies and nothing is pruned, so that every trial lasts about a minute."""
    cores = usable_cores()
    flags = ["--dataset", "exchange", "--space", "paper", "--no-prune", "--max-steps", 800]
    fixed = ["model.encoder_layers=2", "model.decoder_layers=1", "training.patience=99"]
    ledger, seconds = search(*flags, "--trials", 2 * cores, *(f"--set={one}" for one in fixed))
    inside = [
        sum(epoch["training_seconds"] + epoch["monitoring_seconds"] for epoch in trial.history)
        for trial in ledger.trials
    ]
    figures = (
        f"{statistics.median(inside):.0f}",
        f"{seconds:.0f}",
        f"{sum(inside) / seconds / cores:.0%}",
    )
    header = ["Trials", "Seconds per trial", "Whole command, s", "Inside trials"]
    return {"overhead": [header, [str(len(inside)), *figures]]}
