"""Core time that the pruned search needs to match unpruned random search, on Exchange."""

import math
import statistics
from itertools import accumulate

from benchmarks.measuring import Tables
from benchmarks.searching import search
from distdiff.runtime.threads import usable_cores

SEEDS, TRIALS = 3, 16
_FLAGS = ["--dataset", "exchange", "--max-steps", 400, "--set", "training.batch_size=64"]


def compare(space: str) -> list[list[str]]:
    table = [["Seed", "Random's MSE", "Its core s", "Pruned's MSE", "Core s to match", "Share"]]
    shares = []
    for seed in range(SEEDS):
        flags = [*_FLAGS, "--space", space, "--seed", seed]
        random, _ = search(*flags, "--trials", TRIALS, "--method", "random", "--no-prune")
        goal = min(map(random.value, random.trials))
        spent = sum(trial.core_seconds for trial in random.trials)
        budget = math.ceil(spent / usable_cores())
        pruned, _ = search(*flags, "--trials", 10 * TRIALS, "--time-budget", budget)
        scores = [pruned.value(t) if t.status == "completed" else math.inf for t in pruned.trials]
        elapsed = accumulate(trial.core_seconds for trial in pruned.trials)
        needed = next((at for at, s in zip(elapsed, scores, strict=True) if s <= goal), math.inf)
        shares.append(needed / spent)
        figures = f"{goal:.4f}", f"{spent:.0f}", f"{min(scores):.4f}", f"{needed:.0f}"
        table.append([str(seed), *figures, f"{shares[-1]:.2f}"])
    table.append(["median", "", "", "", "", f"{statistics.median(shares):.2f}"])
    return table


def run() -> Tables:
    return {"pruning": compare("default"), "pruning_wide": compare("wide")}
