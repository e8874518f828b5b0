"""Nothing that a user stored is lost, and what is written goes where the user says."""

import csv
import io
import os
import shutil
import stat
import threading
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest
import torch
from support import DISTDIFF, TINY, finish, long_form, wide_frame

from distdiff import DistdiffError, Forecaster
from distdiff.display.tables import to_csv
from distdiff.forecast.export import write_table
from distdiff.model import files
from distdiff.model.files import read_model, write_model
from distdiff.storage import write_output
from distdiff.training.trainer import Trainer

NAMES = ["North\r=1+1", "a\x0bb\x1b[0m", "line\nfeed", "nul\x00", "plain"]


class KilledError(BaseException):
    """After it, as after SIGKILL, no file changes."""


def parts(number):
    return {"number": number}, {"weight": torch.tensor([number])}


def number_in(folder):
    record = read_model(folder)
    assert record["number"] == record["tensors"]["weight"].item()
    return record["number"]


def write_until(changes, number, folder, error):
    """A write that meets the error when it has renamed so many files."""
    done, replace, unlink = [], Path.replace, Path.unlink

    def counted(path, target):
        done.append(path)
        if len(done) > changes and (len(done) == changes + 1 or error is KilledError):
            raise error
        return replace(path, target)

    def guarded(path, **options):
        if not (len(done) > changes and error is KilledError):
            unlink(path, **options)

    with pytest.MonkeyPatch.context() as patch, pytest.raises((OSError, KilledError)):
        patch.setattr(Path, "replace", counted)
        patch.setattr(Path, "unlink", guarded)
        write_model(parts(number), folder)


@pytest.mark.parametrize("error", [KilledError, OSError(28, "No space left on device")])
@pytest.mark.parametrize("second", range(3))
@pytest.mark.parametrize("first", range(3))
def test_two_failed_saves_in_a_row_each_leave_the_old_model_or_the_new(
    tmp_path, first, second, error
):
    write_model(parts(0), tmp_path)
    write_until(first, 1, tmp_path, error)
    assert (held := number_in(tmp_path)) == (first == 2)
    write_until(second, 2, tmp_path, error)
    assert number_in(tmp_path) in (held, 2)
    write_model(parts(3), tmp_path)
    assert number_in(tmp_path) == 3
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.json", "model.safetensors"]


def test_a_reader_that_a_whole_save_overtakes_gets_the_new_model(tmp_path, monkeypatch):
    write_model(parts(0), tmp_path)
    read = files.read_record

    def late(*arguments):
        monkeypatch.undo()
        write_model(parts(1), tmp_path)
        return read(*arguments)

    monkeypatch.setattr(files, "read_record", late)
    assert number_in(tmp_path) == 1


def test_a_reader_beside_a_writer_always_finds_a_model(tmp_path):
    write_model(parts(0), tmp_path)
    writer = threading.Thread(target=lambda: [write_model(parts(n), tmp_path) for n in range(100)])
    writer.start()
    seen = []
    while writer.is_alive():
        seen.append(number_in(tmp_path))
    assert seen == sorted(seen)
    assert len(set(seen)) > 2


def test_a_saved_model_keeps_the_permissions_of_the_one_before(tmp_path):
    write_model(parts(0), tmp_path)
    for path in tmp_path.iterdir():
        path.chmod(0o640)
    write_model(parts(1), tmp_path)
    assert [stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()] == [0o640] * 2


@pytest.mark.slow
def test_resuming_without_checkpoints_keeps_the_model_until_there_is_a_new_one(cli, monkeypatch):
    cli("train", "--config", TINY, "--out", "run")
    shutil.rmtree("run/checkpoints")
    files = {name: Path("run", name).read_bytes() for name in ("model.safetensors", "metrics.json")}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Trainer, "trained", lambda _: 1 / 0)
        cli("train", "--out", "run", "--resume")
    assert {name: Path("run", name).read_bytes() for name in files} == files
    assert Forecaster.load("run").horizon == 12


def test_output_goes_through_links_and_into_pipes_and_devices(tmp_path):
    shared, link, dangling, pipe = (tmp_path / name for name in ("shared", "link", "new", "pipe"))
    shared.touch(0o600)
    link.symlink_to("shared")
    dangling.symlink_to("made")
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    for path in (link, dangling, pipe, Path(os.devnull)):
        write_output(path, b"table")
    assert [shared.read_bytes(), (tmp_path / "made").read_bytes(), os.read(reader, 9)] == [
        b"table"
    ] * 3
    assert (link.is_symlink(), pipe.is_fifo(), Path(os.devnull).is_char_device()) == (True,) * 3
    assert stat.S_IMODE(shared.stat().st_mode) == 0o600
    os.close(reader)


@pytest.mark.slow
def test_a_forecast_can_go_to_the_standard_output(tmp_path):
    wide_frame().to_csv(tmp_path / "in.csv")
    command = ["sh", "-c", 'echo first > all; "$@" >> all', "sh", *DISTDIFF, "forecast"]
    finish([*command, "--data", "in.csv", "--horizon", 1, "--out", "/dev/stdout"], tmp_path)
    assert (tmp_path / "all").read_text().startswith("first\nunique_id,ds,mean")


@pytest.mark.parametrize(("name", "separator"), [("out.csv", ","), ("out.tsv", "\t")])
def test_a_name_with_control_characters_stays_one_cell(tmp_path, name, separator):
    write_table([pd.DataFrame({"unique_id": NAMES, "mean": 1.5})], tmp_path / name)
    with (tmp_path / name).open(newline="") as file:
        assert list(csv.reader(file, delimiter=separator))[1:] == [[one, "1.5"] for one in NAMES]
    text = to_csv([[one, "1.5"] for one in NAMES])
    assert [row[0] for row in csv.reader(io.StringIO(text, newline=""))] == NAMES


def test_such_a_name_leaves_an_svg_valid(prior, tmp_path):
    prior.plot(long_form(wide_frame(50, NAMES[:4])), tmp_path / "plot.svg")
    assert ElementTree.parse(tmp_path / "plot.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize("command", ["forecast", "backtest"])
def test_a_folder_as_the_output_is_named(cli, command):
    wide_frame().to_csv("in.csv")
    shown = cli(command, "--data", "in.csv", "--horizon", 2, "--out", ".", status=2)
    assert "'.' is a folder" in shown.err


@pytest.mark.parametrize(
    ("call", "options", "words"),
    [
        ("predict", {"horizon": 10**9}, "horizon of 1,000,000,000"),
        ("predict", {"horizon": 10**5}, "10 times the longest series"),
        ("sample", {"samples": 10**12}, "1,000,000,000,000 samples"),
        ("totals", {"samples": 10**12}, "1,000,000,000,000 samples"),
    ],
)
def test_an_absurd_horizon_or_number_of_samples_is_named(
    prior, fitted, frame, call, options, words
):
    for model in (prior, fitted):
        with pytest.raises(DistdiffError, match=words):
            getattr(model, call)(frame, **options)
