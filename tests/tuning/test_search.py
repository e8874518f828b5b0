"""Searches on a real local Ray, each as a user starts it."""

import ipaddress
import json
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import optuna
import pandas as pd
import psutil
import pytest
from support import (
    PLUGIN,
    PLUGINS,
    ROOT,
    TINY,
    events,
    finish,
    sets,
    started,
    tiny_flags,
    wait_for,
    wide_frame,
)

from distdiff.training.selection import best_epoch
from distdiff.tuning.ledger import Ledger

TUNE = [sys.executable, ROOT / "launch" / "tune.py"]
TINY_TUNE = [*TUNE, "--config", TINY]
ENDED = ["completed", "pruned"]

pytestmark = pytest.mark.slow


def trials(folder):
    path = folder / "trials.csv"
    return (
        pd.read_csv(path, keep_default_na=False) if path.exists() else pd.DataFrame({"status": []})
    )


def finished_files(folder):
    files = {path.name: path.read_text() for path in folder.glob("trials/*.json")}
    return {name: text for name, text in files.items() if json.loads(text)["status"] in ENDED}


def addresses(job):
    """Of every listener and every peer of the job's processes."""
    found = set()
    for process in [psutil.Process(job.process.pid), *job.family()]:
        with suppress(psutil.Error):
            links = getattr(process, "net_connections", None) or process.connections  # psutil 5
            for link in links("inet"):
                if link.status == psutil.CONN_LISTEN or link.raddr:
                    found.add((link.raddr or link.laddr).ip.removeprefix("::ffff:"))
    return found


def test_a_search_of_a_users_file_leaves_its_table_and_all_else(cli, tmp_path):
    wide_frame().to_csv(tmp_path / "R&D 100%_data.csv")
    flags = ["--data", "R&D 100%_data.csv", "--horizons", "6,12"]
    flags += ["--trials", 4, "--seeds", 2, "--reruns", 1]
    command = [*TINY_TUNE, *flags, "--space", "wide", "--objective", "crps", "--out", "my search"]
    output, folder = finish(command, tmp_path), tmp_path / "my search"
    assert not [line for line in output.splitlines() if "pid=" in line or ".cc:" in line]

    table = trials(folder)
    searched, finals = (
        table[~table["origin"].isin(["rerun", "final"])],
        table[table["origin"] == "final"],
    )
    assert list(searched.groupby("horizon").size()) == [4, 4]
    assert list(searched.groupby("horizon")["origin"].first()) == ["default", "default"]
    assert set(searched["test_mse"]) == {""}
    assert list(finals.groupby("horizon")["test_mse"].nunique()) == [2, 2]
    cosine = searched["diffusion.schedule"] == "cosine"
    assert (cosine == (searched["diffusion.beta_end"] == "")).all()
    assert "passes" in output
    assert "Verdict" in (folder / "gains.md").read_text()

    ledger = Ledger.open(folder)
    winners = table.iloc[[ledger.winner(cell).number for cell in ledger.definition.cells]]
    for cell in ledger.definition.cells:
        seeds = [len(scores) for _, scores in ledger.standings(cell)]
        assert seeds == [1] or set(seeds) == {2}
    (row,) = pd.read_csv(folder / "table.csv").to_dict("records")
    assert row["Dataset"] == "R&D 100%_data"
    assert row["Schedule"] == "{" + ",".join(winners["diffusion.schedule"]) + "}"
    assert row["Test MSE"].count("±") == 2
    assert cli("table", folder, "--format", "latex").out == (folder / "table.tex").read_text()

    (best,) = folder.glob("best/*_12.yaml")
    cli("train", "--config", best, "--out", "again")
    history = pd.read_csv("again/history.csv").to_dict("records")
    again = history[best_epoch(history, "crps")]["validation_crps"]
    assert again == pytest.approx(float(winners["validation_crps"].iloc[1]), rel=1e-4)

    study = optuna.load_study(study_name=best.stem, storage=f"sqlite:///{folder}/optuna.db")
    assert pytest.approx(float(winners["delivered_crps"].iloc[1])) in [
        trial.value for trial in study.trials
    ]
    board = events(folder / "tensorboard" / best.stem / f"trial-{winners['trial'].iloc[1]}")
    assert board.Images("drift/curve")
    assert "_hparams_/session_start_info" in board.PluginTagToContent("hparams")
    assert (folder / "plots" / f"{best.stem}.png").exists()
    assert not list(folder.rglob("step-*"))
    model = folder / "models" / best.stem
    assert json.loads(cli("evaluate", model, "--json").out)["mse"] < 1
    cli("forecast", model, "--out", "forecast.csv")

    if shutil.which("pdflatex"):
        document = r"\documentclass{article}\begin{document}\input{table.tex}\end{document}"
        latex = ["pdflatex", "-halt-on-error", "-jobname=check", document]
        subprocess.run(latex, cwd=folder, check=True, capture_output=True, timeout=60)


def test_ctrl_c_and_sigkill_lose_no_finished_trial_and_leave_no_process(cli, tmp_path):
    wide_frame().to_csv(tmp_path / "data.csv")
    (space := tmp_path / "space.yaml").write_text("model.dropout: {low: 0.0, high: 0.5}")
    folder, kept = tmp_path / "search", {}
    first = [
        *TUNE,
        *tiny_flags("prior"),
        "--data",
        "data.csv",
        "--space",
        "space.yaml",
        "--trials",
        500,
        "--reruns",
        0,
    ]
    for command, number in ((first, signal.SIGINT), ([*TUNE, "--resume"], signal.SIGKILL)):
        with started([*command, "--out", "search"], tmp_path) as job:
            job.until(lambda: len(finished_files(folder)) >= len(kept) + 2, pause=0.3)  # noqa: B023
            job.process.send_signal(number)
            job.wait(130 if number == signal.SIGINT else -number)
            # Only a killed driver leaves its workers to notice by themselves.
            wait_for(lambda: not job.family(), seconds=90 if number == signal.SIGKILL else 0)
        assert "Traceback" not in job.output
        assert kept.items() < finished_files(folder).items()
        kept = finished_files(folder)
        assert (folder / "models" / "data_12" / "model.json").exists()  # of what has finished

    count = len(list(folder.glob("trials/*.json"))) + 2
    finish([*TUNE, "--resume", "--out", "search", "--trials", count], tmp_path)
    assert kept.items() < finished_files(folder).items()
    table = trials(folder)
    assert Ledger.open(folder).definition.cells[0].delivery.trials[0] == 0
    assert table["status"].isin(ENDED).sum() == table["model.dropout"].nunique() == count

    wide_frame(seed=1).to_csv(tmp_path / "data.csv")
    space.write_text("model.dropout: {low: 0.0, high: 0.4}")
    message = cli("tune", "--resume", "--out", "search", status=2).err
    assert "data.csv has changed" in message
    assert "space.yaml, model.dropout was" in message


def test_a_network_of_ones_own_is_searched_over_its_own_settings(cli, tmp_path):
    (tmp_path / "space.yaml").write_text("model: {options: {hidden: {sweep: [1, 32]}}}")
    (tmp_path / "wrong.yaml").write_text("model.options.hiden: [1, 32]")
    own = [
        *sets(model={"network": "mlp", "shrinkage": False, "linear_blend": False}),
        "--plugin",
        PLUGIN,
    ]
    flags = [
        *own,
        "--horizons",
        12,
        "--max-steps",
        30,
        "--trials",
        3,
        "--reruns",
        0,
        "--out",
        "search",
    ]
    assert "Did you mean 'hidden'" in cli("tune", *flags, "--space", "wrong.yaml", status=2).err
    finish([*TUNE, *flags, "--space", "space.yaml"], tmp_path)
    scores = trials(tmp_path / "search").set_index("model.options.hidden")["delivered_mse"]
    assert scores[1] > 1.2 * scores[32]
    assert f"{{{scores.idxmin()}}}" in cli("table", "search").out
    cli("evaluate", "search/models/demo_12", "--plugin", PLUGIN)
    cli("train", "--config", "search/best/demo_12.yaml", "--plugin", PLUGIN, "--out", "best")
    again = pd.read_csv("best/history.csv")["validation_mse"].min()
    assert again == pytest.approx(scores.min(), rel=1e-3)


@pytest.mark.oldest
def test_bad_trials_are_recorded_never_win_and_stay_on_loopback(tmp_path):
    """The default is the one good trial; each choice of seed brings its own disaster."""
    (tmp_path / "space.yaml").write_text(
        "training.seed: [1, 2, 3]\n"
        "training.accumulation: {by: training.seed, cases: {1: [999]}}\n"
        "training.learning_rate: {by: training.seed, cases: {2: [1.0e+30]}}\n"
        f"model.feedforward: {{by: training.seed, cases: {{3: [{2**45}]}}}}\n"
    )
    flags = ["--space", "space.yaml", "--trials", 4, "--workers-per-trial", 2]
    seen = set()
    with started([*TINY_TUNE, *flags, "--out", "search"], tmp_path) as job:
        while job.process.poll() is None:
            seen |= addresses(job)
            with suppress(subprocess.TimeoutExpired):
                job.process.wait(0.5)
        job.wait()
        assert not job.family()
    assert seen
    assert all(ipaddress.ip_address(address).is_loopback for address in seen), seen
    table = trials(tmp_path / "search").set_index("training.seed").sort_index()
    assert list(table["status"]) == ["completed", "failed", "diverged", "out_of_memory"]
    for seed, word in ((1, "batch_size"), (2, "learning_rate"), (3, "memory")):
        assert word in table["reason"][seed]
    assert "seed: 0" in (tmp_path / "search/best/demo_12.yaml").read_text().split("evaluation")[0]


def test_a_search_whose_trials_all_fail_says_why_and_marks_its_cell(cli, tmp_path):
    (tmp_path / "space.yaml").write_text("training.accumulation: [999]")
    flags = ["--space", "space.yaml", "--trials", 2, *sets(training={"learning_rate": "1.0e+30"})]
    output = finish([*TINY_TUNE, *flags, "--out", "search"], tmp_path, status=1)
    assert list(trials(tmp_path / "search")["status"]) == ["diverged", "failed"]
    assert "No trial completed" in output
    assert "learning_rate" in output
    shown = cli("table", "search")
    assert "{–}" in shown.out
    assert "demo_12" in shown.err


def test_a_request_that_can_never_be_met_is_refused(tmp_path):
    output = finish(
        [*TINY_TUNE, "--workers-per-trial", 9999, "--out", "search"], tmp_path, status=2
    )
    assert "needs 9999 workers" in output
    assert not (tmp_path / "search" / "search.json").exists()


def test_a_search_trains_again_the_trials_whose_weights_are_lost_or_damaged(tmp_path):
    command = [*TINY_TUNE, "--trials", 3, "--reruns", 0, "--no-prune", "--out", "search"]
    finish(command, tmp_path)
    folder, weights = tmp_path / "search", "models/demo_12/model.safetensors"
    before, scores = (folder / weights).read_bytes(), list(trials(folder)["delivered_mse"])
    shutil.rmtree(folder / "members" / "000000")
    (folder / "members" / "000002" / "model.safetensors").write_bytes(b"damaged")

    output = finish([*command, "--resume", "--time-budget", "0.01s"], tmp_path)
    assert [f"weights of trial {n} are lost" in output for n in range(3)] == [True, False, True]
    assert "stays as it is" in output
    assert (folder / weights).read_bytes() == before
    finish([*command, "--resume"], tmp_path)
    assert list(trials(folder)["delivered_mse"]) == scores
    assert (folder / weights).read_bytes() == before


def test_methods_with_stages_or_mixed_series_and_their_parts_are_searched_together(tmp_path):
    (tmp_path / "space.yaml").write_text(
        "model.network: {sweep: [mixing, residual]}\n"
        "diffusion.process: [vp, flow]\n"
        "diffusion.schedule: [linear, cosine]\n"
    )
    flags = ["--space", "space.yaml", "--trials", 6, "--reruns", 0, "--out", "search"]
    flags += [f"--plugin={path}" for path in PLUGINS.values()]
    finish([*TINY_TUNE, *flags, *sets(model={"samples": 8, "prior": "none"})], tmp_path)
    table = trials(tmp_path / "search")
    assert set(table["status"]) <= set(ENDED)
    assert set(table[table["status"] == "completed"]["model.network"]) >= {"mixing", "residual"}
    assert "flow" in set(table["diffusion.process"])
    assert (tmp_path / "search" / "models" / "demo_12" / "model.json").exists()


def test_a_new_search_may_not_vary_the_unit_of_its_scores(cli, tmp_path):
    (tmp_path / "space.yaml").write_text("data.guard: [true, false]")
    flags = "--dataset", "demo", "--horizons", 12, "--space", "space.yaml", "--dry-run"
    assert "data.guard cannot be searched" in cli("tune", *flags, status=2).err
