"""Leave a local Ray at a bad moment. Prints the processes that run afterwards."""

import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import psutil
from support import wait_for

from distdiff.runtime.cluster import connected
from distdiff.runtime.processes import is_alive

own, family = [], set()


def start_bystander():
    own.append(subprocess.Popen(["cat"], stdin=subprocess.PIPE))


def note_family():
    family.update(psutil.Process().children(recursive=True))


class Parent:
    def start(self):
        self.child = subprocess.Popen(["sleep", "600"], start_new_session=True)
        return os.getpid()


def stuck_worker():
    with connected(None):
        import ray

        start_bystander()
        actor = ray.remote(Parent).remote()
        psutil.Process(ray.get(actor.start.remote())).suspend()
        note_family()


def interrupted_start():
    def has_grandchildren():
        with suppress(psutil.NoSuchProcess):
            return any(p.name() == "raylet" and p.children() for p in psutil.Process().children())

    def interrupt():
        wait_for(has_grandchildren)
        note_family()
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with suppress(KeyboardInterrupt), connected(None):
        wait_for(lambda: False)


if __name__ == "__main__":
    os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)
    start_bystander()
    globals()[sys.argv[1]]()
    note_family()
    left = list(filter(is_alive, family))
    print(json.dumps({"left": [p.pid for p in left], "own": [p.pid for p in own]}))
    for process in left:
        process.kill()
