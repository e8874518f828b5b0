import ast
import re
import sys

import pytest
from support import ROOT, finish

LAYERS = [
    *("errors", "settings", "migrations", "storage", "config", "display", "runtime", "data"),
    *("reading", "sources", "diffusion", "models", "calibration", "forecasting", "evaluation"),
    *("training", "doctor", "tuning", "studies", "forecaster", "sktime", "cli"),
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


@pytest.mark.parametrize(
    ("home", "question"),
    [
        ("models", r"models\.(patch|prior)\b|(Patch|Prior)Denoiser|\.network [!=]=|\.prior [!=]="),
        ("migrations", r"format_version|FORMAT_VERSION|\.rules\b"),
    ],
)
def test_only_the_models_know_the_families_and_only_the_migrations_the_versions(home, question):
    assert {layer(path) for path in SOURCES if re.search(question, path.read_text())} == {home}


def test_the_tests_mirror_the_packages():
    packages = {path.parent.name for path in ROOT.glob("distdiff/*/__init__.py")}
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} == packages


@pytest.mark.slow
def test_the_model_and_the_diffusion_load_neither_pandas_nor_accelerate(tmp_path):
    modules = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in SOURCES
        if layer(path) in ("models", "diffusion")
    ]
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = set(finish([sys.executable, "-c", code], tmp_path).split())
    assert "torch" in loaded
    assert not {"pandas", "accelerate", "ray"} & loaded
