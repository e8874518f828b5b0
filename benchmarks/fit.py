"""A default fit of one hourly price series with two covariates, beside a release's.

It is the task `epf_de` of the study `tasks`, fitted before its test windows and scored on them.
"""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import PRECISIONS, Tables, command
from benchmarks.release import ROOT, unpacked

RELEASE = "1a0a89e"
_PROGRAM = """
import json, pathlib, sys, tempfile, time, warnings
from distdiff.runtime.threads import tune_process
from distdiff.studies import held_back, spec, tasks
warnings.simplefilter("ignore")
tune_process(None)
study, fit, seconds = spec.Study.read("tasks"), held_back.fit, []

def timed(*arguments):
    began, model = time.perf_counter(), fit(*arguments)
    seconds.append(time.perf_counter() - began)
    return model

held_back.fit, file = timed, study.files["epf_de"]
config = study.config(file.settings, {"runtime.precision": sys.argv[1]})
with tempfile.TemporaryDirectory() as folder:
    scores = tasks.windows(file, study.methods["fit"], config, pathlib.Path(folder))
print(json.dumps([*seconds, scores["sql"]]))
"""


def run() -> Tables:
    table = [["A fit of epf_de", f"{RELEASE}, s", "Now, s", "Time taken", "SQL then", "SQL now"]]
    with tempfile.TemporaryDirectory() as scratch:
        roots = unpacked(Path(scratch), RELEASE), ROOT
        for precision in PRECISIONS:
            program = sys.executable, "-P", "-c", _PROGRAM, precision
            (then, old), (now, new) = (
                json.loads(command(*program, PYTHONPATH=str(root))) for root in roots
            )
            times = f"{then:.0f}", f"{now:.0f}", f"{now / then:.2f}x"
            table.append([precision, *times, f"{old:.4f}", f"{new:.4f}"])
    return {"fit": table}
