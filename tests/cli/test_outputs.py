"""No command writes over what it reads, and none that is stopped leaves a file behind."""

import shutil
import signal
import sys

import pytest
import yaml
from support import TINY, long_form, started, tiny_config, wide_frame

from distdiff import DistdiffError, Forecaster
from distdiff.runtime.ranks import Ranks
from distdiff.training.folder import RunFolder, train_run


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A run with its data, and other files that a slip could hit."""
    folder = tmp_path_factory.mktemp("home")
    for name in ("sales.csv", "new.csv", "sales", "notes_scores.csv", "mine/history.csv"):
        (folder / name).parent.mkdir(exist_ok=True)
        wide_frame().to_csv(folder / name)
    shutil.copy(TINY, folder / "mine" / "config.yaml")
    (folder / "link.csv").symlink_to("sales.csv")
    long_form(wide_frame()).to_parquet(folder / "table", partition_cols=["unique_id"])
    config = tiny_config({"data.path": str(folder / "sales.csv")})
    train_run(config, RunFolder(folder / "run", Ranks(config.runtime)))
    study = {"title": "", "settings": {"data.path": "mine/history.csv"}}
    tables = {"tables": {"history": {"rows": ["dataset"], "values": ["mse"]}}}
    (folder / "mine.yaml").write_text(yaml.safe_dump(study | tables))
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "drift run --out sales.png",
        "drift run --data new.csv --out sales.png",
        "drift run --data new.csv --out new.pdf",
        "drift run --out run/history.png",
        "drift run --out notes.png",
        "forecast run --out link.csv",
        "forecast run --data new.csv --out sales.csv",
        "forecast run --given new.csv --out new.csv",
        "forecast run --out run/history.csv",
        "forecast --data sales --horizon 4 --out out.csv --plot sales",
        "forecast --data sales --horizon 4 --out out --plot out",
        "forecast --data table --horizon 4 --out table/out.parquet",
        "backtest run --out sales.csv",
        "anomalies --data sales --plot sales",
        "evaluate run --save sales.csv",
        "evaluate run --save run/model.safetensors",
        "train --data mine/history.csv --out mine --overwrite",
        "train --config mine/config.yaml --out mine --overwrite",
        "update run --data table --out table/newer",
        "tune --data table --horizons 4 --out table/search",
        "study mine.yaml --out .",
    ],
)
def test_an_output_that_is_an_input_is_refused_and_nothing_changes(cli, home, monkeypatch, command):
    monkeypatch.chdir(home)
    before = contents(home)
    message = " ".join(cli(*command.split(), status=2).err.split())
    assert any(
        words in message
        for words in ("would overwrite", "would change", "would replace", "Two outputs")
    )
    assert contents(home) == before


def test_python_refuses_to_draw_over_its_data(home, prior):
    for draw in (prior.plot, lambda data, path: prior.anomalies(data, plot=path)):
        with pytest.raises(DistdiffError, match="would overwrite"):
            draw(home / "sales", home / "sales")


def test_a_runs_own_outputs_can_be_made_again(cli, home):
    shutil.copytree(home / "run", "run")
    for _ in range(2):
        cli("drift", "run", "--samples", 4, "--windows", 2)
    cli("train", "--config", "run/config.yaml", "--out", "run", "--overwrite")
    assert Forecaster.load("run").horizon == 12


STOPPED = """
import os, signal, sys
from distdiff.cli import main
from distdiff.forecast.reading import large
from distdiff.model.member import Member
large.LARGE_ROWS, large.GROUP_ROWS = 300, 250
def stopping(work):
    return lambda *a, **k: (os.kill(os.getpid(), signal.SIGTERM), work(*a, **k))[1]
if sys.argv[1] == "writing":
    os.fsync = stopping(os.fsync)
else:
    setattr(Member, sys.argv[1], stopping(getattr(Member, sys.argv[1])))
main(sys.argv[2:])
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("when", "command", "left"),
    [
        ("forecast", "forecast --data {}/table --horizon 4 --out out.csv", []),
        ("paths", "evaluate {}/run --save out.npz", []),
        ("writing", "forecast {}/run --out out.csv", ["out.csv"]),
    ],
)
def test_a_stopped_command_leaves_no_copy_and_no_partial_file(home, tmp_path, when, command, left):
    (scratch := tmp_path / "scratch").mkdir()
    words = [sys.executable, "-c", STOPPED, when, *command.format(home).split()]
    with started(words, tmp_path, TMPDIR=str(scratch)) as job:
        job.wait(-signal.SIGTERM)
    assert [path.name for path in contents(tmp_path) if path != job.log] == left
