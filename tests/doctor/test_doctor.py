import json

import pytest
import torch
from support import accelerate, finish, tiny_config

from distdiff.doctor import report
from distdiff.doctor.checks import CHECKS, FamilyCheck
from distdiff.methods.paper import PaperMethod
from distdiff.runtime.ranks import Ranks
from distdiff.sources.demo import synthetic_panel
from distdiff.training.optimiser import Optimiser
from distdiff.training.step import TrainingLoss


@pytest.mark.slow
def test_two_ranks_pass_and_time_every_preset(tmp_path):
    output = finish([*accelerate(), "-m", "distdiff", "doctor", "--json"], tmp_path)
    found = json.loads(output[output.index("{") : output.rindex("}") + 1])
    assert (len(found["devices"]), found["versions"]["torch"]) == (2, torch.__version__)
    assert [check["passed"] for check in found["checks"]] == [True] * 2 * len(CHECKS)
    assert [timing["eager"] > 0 for timing in found["timings"]] == [True] * 4


def spoil_method(monkeypatch, owner, name, spoil):
    """The spoilers below act like a faulty kernel that the float32 reference does not use."""
    right = getattr(owner, name)

    def wrong(self, *arguments):
        return spoil(self, right, *arguments)

    monkeypatch.setattr(owner, name, wrong)


def break_the_step(monkeypatch):
    def spoil(self, forward, *arguments):
        t, losses = forward(self, *arguments)
        times = 1 + (self.method.config.runtime.precision != "float32")
        return t, {name: times * loss for name, loss in losses.items()}

    spoil_method(monkeypatch, TrainingLoss, "forward", spoil)


def break_the_forecast(monkeypatch):
    def spoil(self, denoise, *arguments):
        return denoise(self, *arguments) + (self.config.runtime.precision != "float32")

    spoil_method(monkeypatch, PaperMethod, "denoise", spoil)


def let_another_rank_differ(monkeypatch):
    monkeypatch.setattr(Ranks, "each", lambda _, own: torch.stack([own, own * 1.01]))


def forget_adams_moments(monkeypatch):
    monkeypatch.setattr(Optimiser, "moments", lambda _: {})


BREAKS = (
    break_the_step,
    break_the_forecast,
    let_another_rank_differ,
    let_another_rank_differ,
    forget_adams_moments,
)


@pytest.mark.parametrize(("check", "damage"), list(zip(CHECKS, BREAKS, strict=True)))
def test_each_check_fails_when_what_it_guards_is_broken(check, damage, monkeypatch):
    config = tiny_config({"model.dropout": 0, "runtime.precision": "bfloat16"})
    subject = FamilyCheck(config, synthetic_panel(300), Ranks(config.runtime))
    assert check.measure(subject) <= check.limits[1]
    damage(monkeypatch)
    assert check.measure(subject) > check.limits[1]


@pytest.mark.slow
def test_a_failure_exits_1_with_its_remedy(cli, monkeypatch):
    forget_adams_moments(monkeypatch)
    monkeypatch.setattr(report, "_PRESETS", {})
    monkeypatch.setattr(report, "unusable_gpus", lambda: "Install another torch.")
    shown = cli("doctor", status=1)
    assert shown.out.count("FAILED") == 3
    assert "checkpoint resumes patch. Check that the temporary folder" in shown.err
    assert "Install another torch." in shown.err
