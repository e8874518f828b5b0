"""Two ranks against one, each on a core or GPU of its own, with the same global batch."""

import json
import socket
import sys
import time

from benchmarks.measuring import Tables, command, milliseconds, ratio, stepping, timed, trainer_for
from distdiff.config.files import shipped
from distdiff.hardware import tune_process
from distdiff.training.ranks import Ranks
from distdiff.training.stepper import Stepper

_ROUNDS, _STEPS = 7, 8


def _measure() -> None:
    """In one pair of processes, rounds of DDP take turns with rounds of the first rank alone."""
    tune_process(1)
    times: dict[str, dict[str, list[float]]] = {}
    for preset in ("paper", "default"):
        pair, lone = trainer_for({"preset": preset}), trainer_for({"preset": preset})
        ranks, alone = pair.ranks, Ranks(pair.config.runtime)
        alone.index, alone.size = 0, 1
        lone.stepper = Stepper(lone.network, lone.config, lone.dataset.train, 10**6, alone)
        times[preset] = {"one": [], "two": []}
        for _ in range(1 + _ROUNDS):
            times[preset]["one"].append(timed(stepping(lone), _STEPS) if ranks.is_main else 0)
            ranks.broadcast(0)
            time.sleep(0.01)
            times[preset]["two"].append(timed(stepping(pair), _STEPS))
    if ranks.is_main:
        print(json.dumps(times))
    ranks.close()


def run() -> Tables:
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    launcher = [sys.executable, "-m", "accelerate.commands.launch", "--main_process_port", port]
    launcher += ["--config_file", shipped("configs/accelerate/cpu_ranks.yaml")]
    times = json.loads(command(*launcher, "-m", __name__, GLOO_SOCKET_IFNAME="lo").splitlines()[-1])
    table = [["Preset", "One rank, ms", "Two ranks, ms", "Speed-up", "Target"]]
    for preset, sides in times.items():
        one, two = sides["one"][1:], sides["two"][1:]  # the first round warms up
        table.append([preset, milliseconds(one), milliseconds(two), ratio(one, two), "1.6x"])
    return {"ranks": table}


if __name__ == "__main__":
    _measure()
