"""Run a command, and note the threads of gloo that are still there when Python shuts down."""

import atexit
import os
from pathlib import Path

from distdiff.cli import main


@atexit.register  # the first to be registered is the last to run
def note_threads():
    names = (path.read_text().strip() for path in Path("/proc/self/task").glob("*/comm"))
    Path(f"threads.{os.environ['RANK']}").write_text(" ".join(n for n in names if "gloo" in n))


try:
    main()
except SystemExit as ending:  # the launcher would end the other ranks before they take their note
    Path(f"status.{os.environ['RANK']}").write_text(str(ending.code))
