import json
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scoringrules
import torch
from support import DISTDIFF, ROOT, TINY, finish, tiny_config, wide_frame

from distdiff import Forecaster
from distdiff.config.loading import read_settings
from distdiff.display.columns import title
from distdiff.model.alignment import build_dataset
from distdiff.sources.demo import synthetic_panel
from distdiff.studies.baselines import score_baseline
from distdiff.studies.peers import PEERS, Peer
from distdiff.studies.spec import Study

NAMES = sorted(path.stem for path in (ROOT / "configs" / "studies").glob("*.yaml"))
SMALL = read_settings(TINY) | {
    "training.epochs": 1,
    "training.max_steps": 3,
    "evaluation.stride": 97,
}
MINIATURE = [
    "--dataset",
    "demo",
    "--seeds",
    "1",
    *(f"--set={key}={value}" for key, value in SMALL.items()),
]


@pytest.mark.parametrize("name", [name for name in NAMES if not Study.read(name).files])
@pytest.mark.slow
def test_every_study_runs_in_miniature(cli, name, monkeypatch):
    # Drawing is slow, and tested apart.
    monkeypatch.setattr("distdiff.training.folder.draw_figures", lambda _: {})
    study = Study.read(name)
    if set(study.baselines) & set(PEERS):
        pytest.importorskip("neuralforecast")
    cli("study", name, *MINIATURE, "--budget", "cpu", "--serial", "--out", "out")
    folder = Path("out", name)
    for measure in study.measures:
        results = pd.read_csv(folder / f"{measure}.csv")
        assert set(results["dataset"]) == {"demo"}
        for axis, values in study.score.items():
            if axis not in SMALL:
                assert results[axis.rpartition(".")[2]].nunique() == len(values)
    spec = study.tables["table"]
    results = pd.concat(pd.read_csv(folder / f"{name}.csv") for name in spec.measures)
    shown = pd.read_csv(folder / "table.csv", dtype=str)
    results = results.loc[(results[list(spec.only)] == pd.Series(spec.only)).all(axis=1)]
    value = next(name for name in spec.values if name in results)
    labels = [name for name in (*spec.rows, spec.across) if name in results] or ["dataset"]
    means = results.groupby(labels, sort=False, dropna=False)[value].mean().dropna()
    cells = shown[[c for c in shown if c.startswith(title(value)) and "quoted" not in c]]
    numbers = [
        float(c.strip("%").replace(",", "")) / (100 if "%" in c else 1)
        for c in cells.stack()
        if c != "–"
    ]
    assert sorted(numbers) == pytest.approx(sorted(means), abs=6e-4, rel=6e-3)
    assert (folder / "table.tex").read_text().startswith(r"\begin{tabular}")
    assert (folder / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_studies_train_on_ray_share_runs_and_resume(cli, tmp_path):
    finish([*DISTDIFF, "study", "components", *MINIATURE], tmp_path)
    models = sorted(Path("runs/studies/models").glob("*/model.safetensors"))
    scores = pd.read_csv("runs/studies/components/scores.csv")
    assert len(models) == 2
    stamp = models[0].stat().st_mtime_ns
    (models[1].parent / "model.json").unlink()
    shutil.rmtree(models[1].parent / "measures")
    cli("study", "components", "components", *MINIATURE, "--serial")
    assert sorted(Path("runs/studies/models").glob("*/model.safetensors")) == models
    assert models[0].stat().st_mtime_ns == stamp
    assert list(pd.read_csv("runs/studies/components/scores.csv")["mse"]) == list(scores["mse"])


@pytest.mark.parametrize("name", [name for name in NAMES if (ROOT / "results" / name).exists()])
@pytest.mark.slow
def test_the_committed_tables_follow_from_the_committed_results(cli, name):
    shutil.copytree(ROOT / "results" / name, name)
    tables = {path: path.read_text() for path in Path(name).glob("*.md")}
    cli("study", name, "--report", "--out", ".")
    assert Path(name, "table.md").exists()
    assert {path: path.read_text() for path in tables} == tables


@pytest.fixture(scope="module")
def dataset():
    config = tiny_config({"data.context": 32, "training.max_steps": 2, "evaluation.stride": 7})
    return build_dataset(synthetic_panel(400, 2), config, torch.device("cpu"))


@pytest.mark.parametrize("name", PEERS)
@pytest.mark.slow
def test_each_peer_forecasts_our_windows(dataset, name):
    """A forecast that matches when asked for alone was made from the window that we score it on."""
    pytest.importorskip("neuralforecast")
    peer, windows = Peer.fit(name, dataset, 2), dataset.test.strided(7)
    forecasts = peer.forecast(windows).view(2, windows.windows, 12)
    assert forecasts.isfinite().all()
    if name != "TimesNet":  # it picks its periods from the whole batch
        alone = peer.forecast(dataset.test.strided(999))
        torch.testing.assert_close(alone, forecasts[:, 0], atol=1e-3, rtol=1e-3)
    assert not torch.allclose(forecasts[:, 0], forecasts[:, 1])


def test_the_linear_gaussian_baseline_is_calibrated_on_a_gaussian_process():
    config = tiny_config({"evaluation.samples": 100})
    dataset = build_dataset(synthetic_panel(6000, cycle=0), config, torch.device("cpu"))
    scores = score_baseline("linear Gaussian", dataset)
    assert scores["coverage_90"] == pytest.approx(0.9, abs=0.025)
    assert scores["mse"] == pytest.approx(score_baseline("least squares", dataset)["mse"])


def test_held_back_scores_equal_those_of_the_forecasts(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("DISTDIFF_DATA", str(tmp_path))
    frame = wide_frame(60, frequency="MS")
    frame.T.to_csv("rows.csv", header=False)
    files = {"rows": {"path": "rows.csv", "frequency": "MS", "season": 12, "test_steps": 12}}
    tables = {
        "table": {"measure": "last_horizon", "rows": ["method"], "values": ["mase", "wql"]},
        "rolled": {"measure": "rolling", "rows": ["method"], "values": ["mae"]},
    }
    study = {"title": "t", "settings": {"data.horizon": 6}, "files": files, "tables": tables}
    Path("own.yaml").write_text(json.dumps(study | {"methods": {"prior": {"pretrained": True}}}))
    cli("study", "own.yaml", "--serial", "--out", ".")

    past, levels = frame[:-6], np.arange(1, 10) / 10
    table, outcome = Forecaster.pretrained(6).predict(past, levels), frame[-6:].T.to_numpy()
    errors = np.abs(table["0.5"].to_numpy().reshape(3, 6) - outcome).mean(1)
    losses = [scoringrules.quantile_score(outcome.ravel(), table[str(q)], q).sum() for q in levels]
    (scores,) = pd.read_csv("own/last_horizon.csv").to_dict("records")
    assert scores["mase"] == pytest.approx((errors / past.diff(12).abs().mean()).mean(), rel=1e-3)
    assert scores["wql"] == pytest.approx(2 * np.mean(losses) / outcome.sum(), rel=1e-3)
    assert pd.read_csv("own/rolling.csv")["windows"].item() == 2


def test_a_study_scores_with_what_the_data_decided(cli):
    settings = {"data.dataset": "demo", "data.horizon": 6, "training.max_steps": 1}
    study = {"title": "t", "settings": settings | {"evaluation.stride": 97}}
    study["tables"] = {"table": {"measure": "validation", "rows": ["dataset"], "values": ["mse"]}}
    Path("study.yaml").write_text(json.dumps(study))
    cli("study", "study.yaml", "--serial", "--out", "out")
    assert 0 < pd.read_csv("out/study/validation.csv")["mse"][0] < 1


def test_a_task_is_scored_on_its_last_windows_by_the_scaled_pinball_loss(cli, monkeypatch):
    (frame := wide_frame(200, ["a", "b"])).to_csv("in.csv")
    monkeypatch.setenv("DISTDIFF_DATA", ".")
    Path("task.yaml").write_text(
        "title: A task\n"
        "files: {own: {path: in.csv, season: 24, test_steps: 12, settings: {data.horizon: 6}}}\n"
        "methods: {pretrained: {pretrained: true}}\n"
        "tables:\n"
        "  table: {measure: windows, rows: [dataset], values: [sql]}\n"
        "  sums: {measure: path_sums, rows: [dataset], values: [over_copula_of_0.95]}\n"
    )
    cli("study", "task.yaml", "--serial", "--out", "out")
    levels, losses = np.arange(1, 10) / 10, []
    for cut, name in product((188, 194), frame):
        past, outcome = frame[name][:cut], frame[name][cut : cut + 6].to_numpy()
        deciles = Forecaster.pretrained(6).predict(past, levels).iloc[:, 3:].to_numpy()
        loss = scoringrules.quantile_score(outcome[:, None], deciles, levels).mean()
        losses.append(2 * loss / past.diff(24).abs().mean())
    assert pd.read_csv("out/task/windows.csv")["sql"][0] == pytest.approx(np.mean(losses), rel=1e-3)
    # The noise is white, so a high fixed correlation makes the sums too wide.
    assert pd.read_csv("out/task/path_sums.csv")["over_copula_of_0.95"][0] < 1


def test_a_budget_shrinks_each_model_and_its_note_stands_under_the_table(cli):
    Path("small.yaml").write_text(
        "note: A tiny 100% budget.\n"
        "settings: {evaluation.windows: 4}\n"
        "models: {paper: {training.max_steps: 2}, default: {training.max_steps: 3}}\n"
    )
    study = {
        "title": "t",
        "settings": read_settings(TINY) | {"data.dataset": "demo", "training.max_steps": 99},
        "train": [{"model": {"ours": {"preset": "default"}, "theirs": {"preset": "paper"}}}],
        "baselines": ["repeat last"],
        "baseline_settings": {"preset": "default"},
        "tables": {
            "table": {
                "measure": ["baselines", "scores", "speed"],
                "rows": ["model"],
                "values": ["windows", "training_steps", "forecast_seconds"],
            }
        },
    }
    Path("own.yaml").write_text(json.dumps(study))
    cli("study", "own.yaml", "--budget", "small.yaml", "--serial", "--out", ".")
    cli("study", "own.yaml", "--report", "--out", ".")
    table = pd.read_csv("own/table.csv", na_values="–").set_index("Model")
    assert len(pd.read_csv("own/baselines.csv")) == 1
    assert table["Training steps"].dropna().to_dict() == {"ours": 3, "theirs": 2}
    assert table["Windows"].nunique() == 1
    assert (table["Seconds a forecast"] > 0).tolist() == [False, True, True]
    assert Path("own/table.md").read_text().endswith("\nA tiny 100% budget.\n")
    Path("small.yaml").write_text("model: {}")
    assert "not a budget: model" in cli("study", "own.yaml", "--budget", "small.yaml", status=2).err


def test_models_of_a_file_are_scored_in_one_unit_and_on_every_window(cli, tmp_path):
    frame = wide_frame(300)
    frame.iloc[50, 0] = 12345
    frame.to_csv("data.csv")
    settings = read_settings(TINY) | {"data.path": "data.csv", "evaluation.teraflops": None}
    study = {
        "title": "Two presets",
        "settings": settings | {"training.max_steps": 2},
        "train": [{"preset": ["default", "paper"]}],
        "tables": {"table": {"rows": ["preset"], "values": ["mse", "windows"]}},
    }
    (tmp_path / "two.yaml").write_text(json.dumps(study))
    assert {config.data.guard for _, config in Study.read("two.yaml").models()} == {False}
    cli("study", "two.yaml", "--serial", "--out", "out")
    assert pd.read_csv("out/two/scores.csv")["windows"].tolist() == [49, 49]
