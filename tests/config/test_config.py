import pytest
from support import ROOT

from distdiff import DistdiffError
from distdiff.config import build_config, changed, dump_config
from distdiff.config.catalogue import benchmarks
from distdiff.config.loading import differences, parse_assignments, read_settings, settings_of
from distdiff.tuning.request import parse_duration
from distdiff.tuning.space import Space


@pytest.mark.parametrize(
    ("dataset", "horizon", "expected"),
    [("etth1", 96, (0.4, 2, 2)), ("etth2", 720, (0.4, 2, 4)), ("Weather", 720, (0.2, 3, 4))],
)
def test_the_paper_preset_applies_the_papers_table(dataset, horizon, expected):
    model = build_config(
        {"preset": "paper", "data": {"dataset": dataset, "horizon": horizon}}
    ).model
    assert (model.dropout, model.encoder_layers, model.decoder_layers) == expected


@pytest.mark.parametrize("preset", ["default", "paper", "flow"])
def test_a_change_gives_the_config_that_would_have_been_built_with_it(preset):
    first = {"preset": preset, "model.dropout": 0.3, "evaluation.seed": 7, "reading.fill": 0}
    more = {"model.encoder_layers": "3", "data.seasons": [12]}
    assert changed(build_config(first), more) == build_config(first, more)


def test_the_papers_table_has_every_data_set_and_horizon():
    assert len(benchmarks()) == 8
    for name in benchmarks():
        keys = read_settings(ROOT / "configs" / "paper" / f"{name}.yaml")
        assert {key.split(".")[0] for key in keys} == {"96", "192", "336", "720"}


def test_the_default_preset_differs_between_data_sets_only_by_what_the_catalogue_says():
    usual = build_config({"data.dataset": "etth1"})
    found = {
        name: differences(usual, build_config({"data.dataset": name}), ("data.dataset",))
        for name in benchmarks()
    }
    weekly = ["model.weekly was False and is now True"]
    assert {name: own for name, own in found.items() if own} == dict.fromkeys(
        ("electricity", "traffic"), weekly
    )


def test_a_dumped_config_reads_back_and_later_layers_win(tmp_path):
    config = build_config({"preset": "paper"}, parse_assignments(["reading.time_column=007"]))
    (path := tmp_path / "config.yaml").write_text(dump_config(config))
    assert settings_of(build_config(read_settings(path))) == settings_of(config)
    assert config.reading.time_column == "007"
    assert build_config(read_settings(path), {"model.width": 16}).model.width == 16


@pytest.mark.parametrize(("text", "seconds"), [("90", 90), ("45m", 2700), ("1h30m", 5400)])
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    ("space", "word"),
    [
        ({"model.dropuot": [0.1]}, "model.dropout"),
        ({"model.dropout": [0.1, 2]}, "cannot be 2"),
        ({"model.dropout": {"low": 0.5, "high": 0.1}}, "low must not exceed"),
        ({"data.horizon": [1, 2]}, "comparable"),
    ],
)
def test_a_bad_space_is_refused_by_name(space, word):
    with pytest.raises(DistdiffError, match=word):
        Space.of(space).check(build_config())
