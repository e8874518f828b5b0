import ast
import re
import sys

import pytest
from support import ROOT, finish

from distdiff.registry.parts import NETWORKS

LAYERS = [
    *("errors", "named", "settings", "migrations", "signals", "storage", "config", "display"),
    "runtime",
    *("data", "reading", "sources", "diffusion", "networks", "methods", "pretrained", "registry"),
    *("parts", "calibration", "forecasting", "evaluation", "training", "fitting", "doctor"),
    *("tuning", "studies", "forecaster", "sktime", "cli", "__main__", "__init__"),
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


def test_only_the_registry_knows_which_methods_there_are():
    for name, family in NETWORKS.built_in.items():
        home, network = family.network.__module__, family.network.__name__
        assert askers(rf"\b{network}\b|{re.escape(home)}\b") == {home.split(".")[1], "registry"}, (
            name
        )
    assert askers(r"distdiff\.pretrained\b") == {"pretrained", "registry"}


@pytest.mark.parametrize(
    ("homes", "question"),
    [
        ({"registry", "pretrained"}, r"model\.(network|prior) ([!=]=|(not )?in \()"),
        (set(), r"(if|not|and|or) (\w+\.)*(member|network|one|first)\.steps\b|\.steps [!=]= 0"),
        ({"migrations"}, r"format_version|FORMAT_VERSION|\.rules\b"),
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
        if layer(path) in ("diffusion", "networks", "methods", "pretrained")
    ]
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = set(finish([sys.executable, "-c", code], tmp_path).split())
    assert "torch" in loaded
    assert not {"pandas", "accelerate", "ray"} & loaded
