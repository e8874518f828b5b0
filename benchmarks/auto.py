"""Our search beside NeuralForecast's AutoNHITS and AutoPatchTST, which get five times as long.

Theirs run on Optuna, so they start no Ray. A finished search of theirs is kept in `runs/`, so an
interrupted benchmark goes on where it stopped. Delete that folder to time them again.
"""

import json
import math
import sys
import tempfile
import time
from datetime import timedelta
from pathlib import Path
from typing import Any

from benchmarks.measuring import DISTDIFF, PRECISIONS, Tables, command, trainer_for
from benchmarks.peers import LIGHTNING, mse_of
from distdiff.config.catalogue import dataset_title
from distdiff.data.dataset import Dataset
from distdiff.storage import write_atomically
from distdiff.studies.peers import SILENT_TRAINER, Peer, first_steps, quiet
from distdiff.tuning.ledger import Ledger

DATASETS, PEERS = ("etth1", "weather"), ("AutoNHITS", "AutoPatchTST")
SECONDS, RECORDS = 600, Path("runs/benchmarks/auto")
OUR_FLAGS = ["--horizons", 96, "--time-budget", "90s", "--max-steps", 800, "--reruns", 0]
_TEST_STRIDE, _VALIDATION_STRIDE = 11, 23
_LONGEST_TRIAL = 1 / 4  # of the time; on a CPU, one trial of their default space can take hours


def their_search(name: str, dataset: Dataset, seconds: float) -> dict[str, float]:
    """Search the peer's default space, and score the model of its best trial.

    The peers get two favours. Their trials are validated once, on a sample of the windows, and the
    best is not trained a second time.
    """
    import optuna
    from neuralforecast import auto

    began, trials = time.perf_counter(), list[tuple[float, Peer]]()
    precision = LIGHTNING[PRECISIONS[-1]]
    validation = dataset.validation.strided(_VALIDATION_STRIDE)
    test = dataset.test.strided(_TEST_STRIDE)

    def train(cls_model: Any, config: dict[str, Any], **_: Any) -> Any:
        left = min(began + seconds - time.perf_counter(), _LONGEST_TRIAL * seconds)
        if left <= 0 and trials:  # the search has ended, and asks for its winner
            return min(trials, key=lambda trial: trial[0])[1].model
        limits = {"max_time": timedelta(seconds=max(left, 1)), "precision": precision}
        peer = Peer(cls_model(**config | SILENT_TRAINER | limits).fit(past), dataset)
        error = mse_of(peer.forecast(validation), validation)
        trials.append((error if math.isfinite(error) else math.inf, peer))
        peer.model.metrics = {"ptl/val_loss": trials[-1][0], "train_loss": 0}
        return peer.model

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    past = first_steps(dataset, dataset.borders[0, 0])
    with quiet():
        search = getattr(auto, name)(
            h=dataset.config.data.horizon,
            backend="optuna",
            search_alg=optuna.samplers.TPESampler(seed=0),
            num_samples=10_000,
            time_budget=seconds,
        )
        search._fit_model = train
        winner = Peer(search.fit(past).model, dataset)
    took = time.perf_counter() - began
    mse = mse_of(winner.forecast(test), test)
    return {"seconds": took, "trials": len(trials), "mse": mse}


def our_search(name: str) -> dict[str, float]:
    """The whole command is timed, from starting Python to the delivered model."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        command(sys.executable, "launch/tune.py", "--dataset", name, *OUR_FLAGS, "--out", folder)
        took, model = time.perf_counter() - began, Path(folder, "models", f"{name}_96")
        scores = command(*DISTDIFF, "evaluate", model, "--stride", _TEST_STRIDE, "--json")
        trials = sum(trial.ended for trial in Ledger.open(Path(folder)).trials)
    return {"seconds": took, "trials": trials, "mse": json.loads(scores)["mse"]}


def recorded(peer: str, name: str) -> dict[str, float]:
    if not (path := RECORDS / f"{name}-{peer}.json").exists():
        dataset = trainer_for({"data.dataset": name}).dataset
        write_atomically(path, json.dumps(their_search(peer, dataset, SECONDS)))
    return json.loads(path.read_text())


def run() -> Tables:
    table = [["Data", "Search", "Seconds", "Trials", "Test MSE", "Over distdiff's"]]
    for name in DATASETS:
        results = {peer: recorded(peer, name) for peer in PEERS}
        ours = our_search(name)
        for label, one in ({"distdiff": ours} | results).items():
            figures = f"{one['seconds']:.0f}", str(one["trials"]), f"{one['mse']:.3f}"
            table.append([dataset_title(name), label, *figures, f"{one['mse'] / ours['mse']:.2f}"])
    return {"auto": table}
