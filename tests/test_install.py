import subprocess
import sys
import zipfile

import pytest
from support import ROOT, TINY, finish

pytestmark = pytest.mark.slow


def test_the_wheel_trains_away_from_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    shipped = tmp_path / "site" / "distdiff" / "shipped"
    for path in (*ROOT.glob("configs/**/*.yaml"), *ROOT.glob("search_spaces/*.yaml")):
        assert (shipped / path.relative_to(ROOT)).is_file()
    code = "import distdiff.cli as cli; print(cli.__file__); cli.main()"
    command = [sys.executable, "-c", code, "train", "--preset", "paper", "--config", TINY]
    assert str(tmp_path / "site") in finish(command, tmp_path, PYTHONPATH=str(tmp_path / "site"))
    assert (tmp_path / "runs" / "demo_12_paper" / "metrics.json").is_file()
