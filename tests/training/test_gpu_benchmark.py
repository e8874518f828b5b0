import sys

import pytest
from support import ROOT, finish

# A GPU machine's usual image lacks these. Python takes None for a module that is not installed.
WITHOUT = """
import runpy, sys
missing = "ray optuna pyarrow narwhals chardet babel openpyxl python_calamine holidays pooch"
sys.modules.update(dict.fromkeys([*missing.split(), "platformdirs"]))
runpy.run_module("benchmarks", run_name="__main__")
"""


@pytest.mark.slow
@pytest.mark.parametrize("whole", [False, True])
def test_the_gpu_benchmark_runs_small_on_a_cpu_also_without_ray_and_the_reader(tmp_path, whole):
    start = ["-m", "benchmarks"] if whole else ["-c", WITHOUT]
    finish([sys.executable, *start, "gpu", "--out", tmp_path], tmp_path, PYTHONPATH=str(ROOT))
    for table in ("step", "sampler", "run"):
        assert (tmp_path / f"gpu_{table}.md").read_text().count("'s shape") == 4
    assert (tmp_path / "gpu_search.md").exists() == whole
