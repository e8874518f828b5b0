import ast
import re
import sys

import numpy as np
import pandas as pd
import pytest
from support import ROOT, TINY, finish

from distdiff.config.catalogue import benchmarks
from distdiff.methods.registry import NETWORKS

LAYERS = [
    *("errors", "named", "settings", "migrations", "signals", "storage", "config", "display"),
    "runtime",
    *("data", "sources", "diffusion", "networks", "methods", "parts", "model", "evaluation"),
    *("training", "doctor", "tuning", "studies", "forecast", "sktime", "cli"),
    *("__main__", "__init__"),
]
SOURCES = sorted((ROOT / "distdiff").rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield getattr(node, "module", node.names[0].name)


def layer(path):
    return path.relative_to(ROOT).parts[1].removesuffix(".py")


def test_imports_point_one_way():
    for path in SOURCES:
        for module in imports(path):
            if module.startswith("distdiff."):
                assert LAYERS.index(module.split(".")[1]) <= LAYERS.index(layer(path)), (
                    path,
                    module,
                )


def test_only_the_runtime_and_the_trials_know_ray():
    users = {
        path.parent.name for path in SOURCES if "ray" in {m.split(".")[0] for m in imports(path)}
    }
    assert users == {"runtime", "execution"}


def askers(question):
    return {layer(path) for path in SOURCES if re.search(question, path.read_text())}


def test_the_core_reaches_the_application_in_one_place():
    assert askers(r"distdiff\.forecast\b") == {"named", "forecast", "sktime", "cli", "__init__"}


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--set", "model.prior=none"], ["--preset", "paper"]])
def test_training_a_benchmark_from_scratch_imports_nothing_of_the_application(tmp_path, flags):
    hours = pd.date_range("2016-07-01", periods=benchmarks()["etth1"].rows, freq="h")
    path = tmp_path / benchmarks()["etth1"].path
    path.parent.mkdir(exist_ok=True)
    pd.DataFrame(np.random.default_rng(0).normal(size=(len(hours), 7)), hours).to_csv(path)
    report = "import atexit, sys; atexit.register(lambda: print(*sys.modules))"
    command = [sys.executable, "-c", f"{report}; import distdiff.cli as cli; cli.main()", "train"]
    command += ["--dataset", "etth1", "--config", TINY, *flags]
    loaded = finish(command, tmp_path, DISTDIFF_DATA=str(tmp_path)).split()
    assert "distdiff.training.trainer" in loaded
    assert not [name for name in loaded if name.startswith("distdiff.forecast")]


def test_only_the_registry_knows_which_methods_there_are():
    for name, family in NETWORKS.built_in.items():
        network = family.network
        users = {
            path
            for path in SOURCES
            if re.search(rf"import .*\b{network.__name__}\b", path.read_text())
        }
        assert {path.name for path in users} <= {"registry.py", "flow.py"}, name


@pytest.mark.parametrize(
    ("homes", "question"),
    [
        ({"model", "forecast"}, r"model\.(network|prior) ([!=]=|(not )?in \()"),
        (set(), r"(if|not|and|or) (\w+\.)*(member|network|one|first)\.steps\b|\.steps [!=]= 0"),
        ({"migrations"}, r"format_version|FORMAT_VERSION|\.rules\b|synthetic-2|prior-2"),
    ],
)
def test_nothing_else_asks_for_a_method_by_name_or_by_its_steps_or_for_a_version(homes, question):
    assert askers(question) == homes


def test_the_tests_mirror_the_packages():
    packages = {path.parent.name for path in ROOT.glob("distdiff/*/__init__.py")}
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} == packages


@pytest.mark.slow
def test_the_methods_and_the_diffusion_load_neither_pandas_nor_accelerate(tmp_path):
    modules = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in SOURCES
        if layer(path) in ("diffusion", "networks", "methods")
    ]
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = set(finish([sys.executable, "-c", code], tmp_path).split())
    assert "torch" in loaded
    assert not {"pandas", "accelerate", "ray"} & loaded
