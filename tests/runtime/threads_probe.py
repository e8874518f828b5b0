"""Join the ranks, and write the name and scheduling policy of each thread, the main one first."""

import json
import os
from pathlib import Path

from distdiff.config import build_config
from distdiff.runtime.ranks import Ranks

if __name__ == "__main__":
    ranks = Ranks(build_config().runtime)
    tasks = sorted(Path("/proc/self/task").iterdir(), key=lambda t: int(t.name) != os.getpid())
    threads = [((t / "comm").read_text(), os.sched_getscheduler(int(t.name))) for t in tasks]
    Path(f"{ranks.index}.json").write_text(json.dumps(threads))
    ranks.close()
