"""How the time of a scenario grows with its horizon. The target is at most twice as fast."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.measuring import Tables, interleaved, milliseconds, ratio
from distdiff import Forecaster

_HISTORY, _HORIZONS = 1500, (72, 720)


def run() -> Tables:
    rows = [["Series", *(f"{horizon} steps, ms" for horizon in _HORIZONS), "Growth"]]
    for series in (1, 4, 10):
        values = np.random.default_rng(0).normal(100, 5, (_HISTORY + max(_HORIZONS), series))
        frame = pd.DataFrame(values, pd.date_range("2020", periods=len(values))).add_prefix("s")
        works = {
            str(horizon): partial(
                Forecaster.pretrained(horizon).predict,
                frame[:_HISTORY],
                given=frame[_HISTORY:][: horizon // 2],
            )
            for horizon in _HORIZONS
        }
        short, long = interleaved(works, rounds=3).values()
        rows.append([str(series), milliseconds(short), milliseconds(long), ratio(long, short)])
    return {"scenarios": rows}
