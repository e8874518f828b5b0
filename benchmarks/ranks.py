"""Two ranks against one, each on a core or GPU of its own, with the same global batch."""

import json
import socket
import sys
from itertools import product
from typing import Any

from benchmarks.measuring import Tables, command, milliseconds, ratio, stepping, timed, trainer_for
from distdiff.config.files import shipped
from distdiff.runtime.ranks import Ranks
from distdiff.runtime.threads import tune_process
from distdiff.training.step import Stepper
from distdiff.training.trainer import Trainer

_ROUNDS, _STEPS = 7, 5


def _without_exchange(settings: dict[str, Any]) -> Trainer:
    """A trainer that steps on its whole batch as if its process were the only one."""
    trainer = trainer_for(settings)
    alone = Ranks(trainer.config.runtime)
    alone.index, alone.size = 0, 1
    trainer.stepper = Stepper(
        trainer.network, trainer.config, trainer.stepper.batches, 10**6, alone
    )
    trainer.stepper.loss = alone.accelerator.unwrap_model(trainer.stepper.loss)
    return trainer


def _measure() -> None:
    """In one pair of processes: the first rank alone, DDP, and half a batch each without DDP."""
    tune_process(1)
    times: dict[str, dict[str, list[float]]] = {}
    for preset in ("paper", "default"):
        pair = trainer_for({"preset": preset})
        ranks, half = pair.ranks, pair.config.training.batch_size // 2
        sides = {
            "one": _without_exchange({"preset": preset}),
            "two": pair,
            "apart": _without_exchange({"preset": preset, "training.batch_size": half}),
        }
        times[preset] = {side: [] for side in sides}
        for _, (side, trainer) in product(range(1 + _ROUNDS), sides.items()):
            working = ranks.is_main or side != "one"
            times[preset][side].append(timed(stepping(trainer), _STEPS) if working else 0)
            ranks.accelerator.wait_for_everyone()
    if ranks.is_main:
        print(json.dumps(times))
    ranks.close()


def run() -> Tables:
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    launcher = [sys.executable, "-m", "accelerate.commands.launch", "--main_process_port", port]
    launcher += ["--config_file", shipped("configs/accelerate/cpu_ranks.yaml")]
    times = json.loads(command(*launcher, "-m", __name__, GLOO_SOCKET_IFNAME="lo").splitlines()[-1])
    table = [["Preset", "One rank, ms", "Two ranks, ms", "Speed-up", "Target", "Without exchange"]]
    for preset, sides in times.items():
        one, two, apart = (side[1:] for side in sides.values())  # the first round warms up
        speed = milliseconds(one), milliseconds(two), ratio(one, two)
        table.append([preset, *speed, "1.6x", ratio(one, apart)])
    return {"ranks": table}


if __name__ == "__main__":
    _measure()
