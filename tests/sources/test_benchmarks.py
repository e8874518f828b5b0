import hashlib
import os
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from support import TINY, wide_frame

from distdiff import DistdiffError, DistdiffWarning, read_series
from distdiff.config import build_config
from distdiff.config.catalogue import benchmarks
from distdiff.methods.simple import Naive
from distdiff.model.alignment import build_dataset
from distdiff.sources import load_panel
from distdiff.sources.benchmarks import load_benchmark
from distdiff.studies.baselines import score_baseline

CPU = torch.device("cpu")
CONTENT = wide_frame(50).to_csv().encode()


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("name", "counts", "last", "daily"),
    [
        ("etth1", (8353, 2785, 2785), (1.2944, 0.7132), (0.5122, 0.4333)),
        ("etth2", (8353, 2785, 2785), (0.4317, 0.4216), (0.3905, 0.3802)),
        ("exchange", (5024, 665, 1422), (0.0811, 0.1964), (0.1005, 0.2254)),
    ],
)
def test_windows_and_baselines_equal_the_check_values(name, counts, last, daily):
    config = build_config({"data.dataset": name})
    dataset = build_dataset(load_panel(config), config, CPU)
    assert dataset.panel.verified
    assert (dataset.train.windows, dataset.validation.windows, dataset.test.windows) == counts
    scores = score_baseline("repeat last", dataset)
    assert (scores["mse"], scores["mae"]) == pytest.approx(last, abs=5e-5)
    batch = dataset.test.gather(torch.arange(len(dataset.test)))
    error = Naive(24).forecast(batch).centre - batch.target
    assert (error.square().mean(), error.abs().mean()) == pytest.approx(daily, abs=5e-5)


@pytest.mark.real_data
def test_weather_is_kept_as_published_by_name_and_questioned_as_a_file():
    panel = load_benchmark("weather")
    assert (set(panel.lengths), (panel.values == -9999).sum(), panel.warnings) == ({52696}, 81, ())
    with pytest.warns(DistdiffWarning) as caught:
        read_series(Path(os.environ["DISTDIFF_DATA"], "weather/weather.csv"))
    text = " ".join(str(warning.message) for warning in caught)
    assert "-9999" in text
    assert "repeat" in text


@contextmanager
def mirror(monkeypatch, folder, body, claimed=None, failures=0):
    """A loopback server that gives `body` for any path, or 404 for None, after some 503s."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(503 if len(asked) <= failures else 404 if body is None else 200)
            self.send_header("Content-Length", str(claimed or len(body or b"")))
            self.end_headers()
            self.wfile.write(body or b"")

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("DISTDIFF_MIRROR", f"http://127.0.0.1:{server.server_port}/base")
        monkeypatch.setenv("DISTDIFF_DATA", str(folder))
        monkeypatch.setattr("pooch.core.time", SimpleNamespace(sleep=lambda _: None))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield asked
        server.shutdown()


@pytest.fixture
def small_etth1(monkeypatch):
    facts = {"rows": 50, "series": 3, "sha256": hashlib.sha256(CONTENT).hexdigest()}
    monkeypatch.setitem(benchmarks(), "etth1", benchmarks()["etth1"].model_copy(update=facts))


def test_a_benchmark_is_downloaded_once(small_etth1, monkeypatch, tmp_path):
    with mirror(monkeypatch, tmp_path, CONTENT) as asked:
        assert load_benchmark("etth1").verified
        assert load_benchmark("etth1").names == ("a", "b", "c")
    assert asked == ["/base/ETT-small/ETTh1.csv"]


def test_a_download_is_retried_shows_its_progress_and_can_be_read_by_others(
    small_etth1, monkeypatch, tmp_path
):
    shown = []
    monkeypatch.setattr("distdiff.display.terminal.Bar.show", lambda _, *at: shown.append(at))
    (folder := tmp_path / "ETT-small").mkdir()
    folder.chmod(0o755)
    with mirror(monkeypatch, tmp_path, CONTENT, failures=2) as asked:
        assert load_benchmark("etth1").verified
    assert len(asked) == 3
    assert shown[-1] == ("ETTh1, kB", *[len(CONTENT) // 1000] * 2)
    assert (folder / "ETTh1.csv").stat().st_mode & 0o777 == 0o644


@pytest.mark.parametrize("claimed", [None, len(CONTENT)], ids=["wrong", "cut"])
def test_a_bad_download_leaves_nothing(small_etth1, monkeypatch, tmp_path, claimed):
    with mirror(monkeypatch, tmp_path, CONTENT[:200], claimed), pytest.raises(DistdiffError):
        load_benchmark("etth1")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_failed_download_says_what_to_put_where(cli, monkeypatch, tmp_path):
    with mirror(monkeypatch, tmp_path / "cache", None):
        message = cli("tune", "--dataset", "electricity", "--config", TINY, status=2).err
    assert str(tmp_path / "cache" / "electricity" / "electricity.csv") in message
    assert "HTTP 404 Not Found" in message
    assert "26,304 rows of 321 series" in message
    assert not (tmp_path / "runs").exists()


def test_a_local_copy_is_used_unverified_if_only_its_shape_is_right(
    small_etth1, monkeypatch, tmp_path
):
    monkeypatch.setenv("DISTDIFF_DATA", str(tmp_path))
    (path := tmp_path / "ETT-small" / "ETTh1.csv").parent.mkdir()
    path.write_bytes(CONTENT.replace(b"\n", b"\r\n"))
    with pytest.warns(DistdiffWarning, match="unverified"):
        assert load_panel(build_config({"data.dataset": "etth1"})).verified is False
    path.write_text(wide_frame(40).to_csv())
    with pytest.raises(DistdiffError, match="40 rows"):
        load_benchmark("etth1")
