"""Photograph TensorBoard for the README. It needs Chromium, which stays on loopback.

distdiff train --dataset etth1 --preset paper --max-steps 600
python docs/screenshot.py runs
"""

import subprocess
import sys
from pathlib import Path
from urllib.parse import urlencode

from tensorboard.program import TensorBoard

_CARDS = "drift/(curve|error_by_step)$"


def main(runs: str) -> None:
    board = TensorBoard()
    board.configure(logdir=runs, host="127.0.0.1", port=0, load_fast="false", reload_interval=0)
    browser = [
        "chromium",
        "--headless",
        "--no-sandbox",
        "--no-proxy-server",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--hide-scrollbars",
        "--window-size=1330,520",
        "--force-device-scale-factor=2",
        "--virtual-time-budget=20000",
        f"--screenshot={Path(__file__).with_name('tensorboard.png')}",
    ]
    page = f"{board.launch()}?{urlencode({'tagFilter': _CARDS})}#timeseries"
    subprocess.run([*browser, page], check=True, capture_output=True)


if __name__ == "__main__":
    main(sys.argv[1])
