import numpy as np
import pytest
from support import TINY, wide_frame

from distdiff import DistdiffError, read_series
from distdiff.config import build_config
from distdiff.config.loading import parse_assignments, read_settings
from distdiff.data.splits import split_borders


def borders(frame, text):
    data = build_config(parse_assignments([f"data.borders={text}"])).data
    return split_borders(read_series(frame), data).tolist()


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[240, 300]", [240, 300, 400]),
        ("[2023-01-12, 2023-01-14T11:30, 390]", [240, 300, 390]),
        ("[240, 400]", [240, 400, 400]),
    ],
)
def test_a_border_is_the_first_step_of_the_later_part_in_every_series(zone, text, expected):
    frame = wide_frame(400, "ab").tz_localize(zone)
    frame.iloc[:50, 1] = np.nan
    assert borders(frame, text) == [expected, [border - 50 for border in expected]]


@pytest.mark.parametrize(("frequency", "expected"), [("MS", [12, 24]), ("ME", [12, 23])])
def test_a_border_between_two_steps_falls_before_the_later(frequency, expected):
    frame = wide_frame(40, "a", frequency)
    first = "2024-01-15" if frequency == "ME" else "2024-02-01"
    assert borders(
        frame, f"[{first}, 2024-12-31]" if frequency == "ME" else f"[{first}, 2025-01-15]"
    ) == [[*expected, 40]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[300, 200]", "must rise"),
        ("[300, 2030-01-01]", "within the data"),
        ("[1/2/23, 9]", "Write it"),
    ],
)
def test_borders_that_make_no_sense_are_refused(text, cause):
    with pytest.raises(DistdiffError, match=cause):
        borders(wide_frame(), text)


def test_a_run_is_scored_between_its_borders(cli, monkeypatch, tmp_path):
    monkeypatch.setattr("distdiff.training.folder.draw_figures", lambda _: {})
    wide_frame().to_csv("data.csv")
    flags = ["--data", "data.csv", "--borders", "2023-01-12,300,350", "--max-steps", 2]
    cli("train", "--config", TINY, *flags, "--out", "run")
    assert read_settings(tmp_path / "run/config.yaml")["data.borders"] == ["2023-01-12", 300, 350]
    assert "39 windows" in cli("evaluate", "run", "--stride", 1).out
