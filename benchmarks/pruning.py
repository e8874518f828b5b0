"""Core time that the pruned search needs to match unpruned random search, on recorded curves.

Both draw their own trials from one pool of whole random trials, and the search's pruner decides.
"""

import math
import random
import statistics
from pathlib import Path

from benchmarks.measuring import DISTDIFF, Tables, command
from distdiff.tuning.ledger import Ledger, Trial
from distdiff.tuning.proposer import Proposer

FOLDER, POOL, RANDOM_TRIALS, SEEDS, REPLAYS = Path("results/searches/curves"), 32, 12, 3, 200
UNSAMPLED = 6  # the default and the portfolio


def _recorded() -> Ledger:
    """A whole record is only read, since resuming would train its model's members again."""
    trials = Ledger.open(FOLDER).trials if FOLDER.exists() else []
    if sum(trial.ended for trial in trials) < POOL + UNSAMPLED:
        flags = ["--dataset", "etth2", "--horizons", 96, "--space", "wide", "--method", "random"]
        flags += ["--no-prune", "--reruns", 0, "--trials", POOL + UNSAMPLED]
        command(*DISTDIFF, "tune", *flags, "--resume", "--out", FOLDER)
    return Ledger.open(FOLDER)


def _seconds(trial: Trial, epochs: int) -> float:
    """Up to the look after so many epochs. Set-up and scoring are shared among the looks."""
    own = [epoch["training_seconds"] + epoch["monitoring_seconds"] for epoch in trial.history]
    per_look = (trial.core_seconds - sum(own)) / (len(own) + 1)
    first, early = trial.history[0], 2 * trial.settings["pilot.first_step"]
    trained = sum(own[:epochs]) if epochs else first["training_seconds"] * early / first["step"]
    return trained + per_look * (epochs + 1)


def _until_matched(ledger: Ledger, order: list[Trial], goal: float, *, prune: bool) -> float:
    definition = ledger.definition.model_copy(update={"prune": prune})
    proposer, spent = Proposer(Ledger(FOLDER, definition, []), definition.cells[0]), 0.0
    for trial in order:
        proposer.begin(trial.model_copy(update={"early": None, "history": []}))
        last = len(trial.history)
        reached = next((n for n in range(last) if proposer.should_stop(trial, n)), last)
        proposer.end(trial if reached == last else trial.model_copy(update={"status": "pruned"}))
        spent += _seconds(trial, reached)
        if reached == last and ledger.value(trial) <= goal:
            return spent
    return math.inf


def _replay(ledger: Ledger, seed: int) -> tuple[float, float, list[float]]:
    """Random search's score and core seconds, and the share of those in which another order of
    trials matches it. That search stops at its goal, so it saves time even without pruning."""
    pool = [t for t in ledger.trials if t.origin == "sampled" and t.status == "completed"]
    draw = random.Random(seed).sample
    unpruned = draw(pool, RANDOM_TRIALS)
    goal, spent = min(map(ledger.value, unpruned)), sum(t.core_seconds for t in unpruned)
    order = draw(pool, len(pool))
    needed = (_until_matched(ledger, order, goal, prune=prune) for prune in (True, False))
    return goal, spent, [seconds / spent for seconds in needed]


def run() -> Tables:
    ledger = _recorded()
    replays = [_replay(ledger, seed) for seed in range(REPLAYS)]
    table = [["Seed", "Random's MSE", "Its core s", "Share to match it, pruned", "Not pruned"]]
    for seed, (goal, spent, shares) in enumerate(replays[:SEEDS]):
        table.append([str(seed), f"{goal:.4f}", f"{spent:.0f}", *(f"{one:.2f}" for one in shares)])
    medians = map(statistics.median, zip(*(shares for _, _, shares in replays), strict=True))
    table.append([f"median of {REPLAYS}", "", "", *(f"{one:.2f}" for one in medians)])
    return {"pruning": table}
