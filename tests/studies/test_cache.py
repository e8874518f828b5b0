import json
from pathlib import Path

import pandas as pd
import pytest
from support import FAMILIES, PLUGIN, wide_frame

from distdiff.config.loading import read_settings
from distdiff.studies.charts import draw_chart
from distdiff.studies.spec import Chart, Study


@pytest.fixture
def study(cli, monkeypatch):
    """Runs a study of a plugin on a file, and returns its scores and what it said."""
    monkeypatch.setattr("distdiff.training.folder.draw_figures", lambda _: {})
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    wide_frame(300).to_csv("data.csv")
    Path("net.py").write_text(PLUGIN.read_text())
    own = {"data.path": "data.csv", "training.max_steps": 2, "training.refit": False}
    table = {"rows": ["dataset"], "values": ["mse", "coverage_90", "windows"]}
    settings = read_settings(FAMILIES["mlp"]) | own | {"evaluation.windows": 5}
    Path("own.yaml").write_text(
        json.dumps({"title": "t", "settings": settings, "tables": {"t": table}})
    )

    def run(*flags):
        said = cli("study", "own.yaml", "--serial", "--out", ".", "--plugin", "net.py", *flags).err
        return pd.read_csv("own/scores.csv"), said

    return run


def models():
    return len([*Path("runs").rglob("model.json")])


@pytest.mark.slow
def test_a_result_is_kept_until_its_code_or_its_data_changes(study):
    first = study()[0]
    pd.testing.assert_frame_equal(study()[0], first)  # even its seconds
    Path("net.py").write_text(PLUGIN.read_text().replace("nn.GELU()", "nn.Tanh()"))
    reused, said = study("--reuse")
    assert (models(), "kept" in said) == (1, True)
    edited, said = study()
    assert (models(), "--reuse keeps them" in said) == (2, True)
    wide_frame(300, seed=1).to_csv("data.csv")
    assert len({one["mse"].item() for one in (first, reused, edited, study()[0])}) == 4


@pytest.mark.slow
def test_seeds_give_every_measure_a_deviation_and_figures_error_bars(study):
    scores = study("--seeds", 2)[0]
    (row,) = pd.read_csv("own/t.csv", dtype=str).to_dict("records")
    assert row["MSE"] == f"{scores['mse'].mean():.3f} ± {scores['mse'].std():.3f}"
    assert "±" in row["90% holds"]
    assert 5 <= int(row["Windows"]) <= 7
    (axes,) = draw_chart(Chart(x="dataset", y=["mse"]), scores, "", ()).axes
    ((_, low), (_, high)) = axes.collections[0].get_segments()[0]
    assert (high - low) / 2 == pytest.approx(scores["mse"].std())


@pytest.mark.parametrize(("dataset", "stride"), [("exchange", 1), ("weather", 11), ("ettm2", 1)])
def test_a_row_comes_from_one_grid(dataset, stride):
    for axes, overrides in ({"data.dataset": [dataset]}, {}), ({}, {"data.dataset": dataset}):
        (model,) = Study.read("headline").varied(axes, overrides).models()
        assert (model.config.data.dataset, model.config.evaluation.stride) == (dataset, stride)


def test_grids_that_show_other_rows_all_move_to_the_data_set():
    study = Study.read("ablation")
    moved = study.varied({"data.dataset": ["ettm1"]}, {}).models()
    assert {one.labels["without"] for one in moved} == {
        one.labels["without"] for one in study.models()
    }
