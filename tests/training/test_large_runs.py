"""Plans, memory and scores at sizes that a test cannot train."""

import re
from pathlib import Path

import pytest
import torch
from shrunk import shrunk
from support import TINY, model_of, sets, tiny_config

from distdiff import DistdiffError, DistdiffWarning
from distdiff.config import build_config, changed
from distdiff.evaluation.held_out import score_test_split
from distdiff.evaluation.validation import HeldOutRows
from distdiff.model.ensemble import Ensemble
from distdiff.model.member import Member
from distdiff.runtime.hardware import choose_precision
from distdiff.runtime.ranks import Ranks
from distdiff.sources.demo import synthetic_panel
from distdiff.training.assembly import Assembly
from distdiff.training.dry_run import dry_run
from distdiff.training.trainer import Trainer

CPU, GPU = torch.device("cpu"), torch.device("cuda")


def trainer_of(settings, length=300):
    config = tiny_config(settings)
    return Trainer(config, synthetic_panel(length), Ranks(config.runtime))


@pytest.mark.parametrize("objective", ["mse", "crps"])
def test_validation_gathers_a_bounded_sample_and_still_scores_every_row(monkeypatch, objective):
    def scores():
        training = {"validation_rows": 10**6, "objective": objective}
        alone = {"linear_blend": False, "shrinkage": False}
        trainer = trainer_of({"training": training, "model": alone}, 3000)
        found = trainer.run_epoch().validation
        assert Assembly(trainer).present_score() == found[objective]
        return found

    whole, sizes, init = scores(), [], HeldOutRows.__init__
    monkeypatch.setattr("distdiff.evaluation.validation._MOST_ROWS", 200)
    monkeypatch.setattr(
        HeldOutRows, "__init__", lambda *given: sizes.append(len(given[3])) or init(*given)
    )
    bounded = scores()
    assert max(sizes) <= 200 < 4 * 289  # the rows of validation
    assert [bounded[name] for name in ("mse", "mae")] == pytest.approx([whole["mse"], whole["mae"]])


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["paper", "large"])
def test_traffic_at_720_fits_eight_gpus_and_is_scored_on_every_window(preset):
    config = build_config({"preset": preset, "data.dataset": "traffic", "data.horizon": 720})
    panel = synthetic_panel(17_544, 862)
    on_gpus, on_cpus = (dry_run(config, panel, device, 8) for device in (GPU, CPU))
    assert on_gpus.scored_windows == on_gpus.test_windows == 2789 > 30 * on_cpus.scored_windows
    device, host = on_gpus.memory["GPU"], on_gpus.memory["host"]
    assert (device < 24e9, host < 16e9) == (True, True)
    limited = dry_run(changed(config, {"evaluation.teraflops": 2}), panel, GPU, 8)
    assert limited.scored_windows == on_cpus.scored_windows


@pytest.mark.slow
def test_pilots_are_a_small_part_of_the_papers_trials_on_electricity():
    panel = synthetic_panel(26_304, 321)
    for horizon in (96, 720):
        settings = {"preset": "paper", "data.dataset": "electricity", "data.horizon": horizon}
        flops = dry_run(build_config(settings), panel, GPU, 1).flops
        assert 0 < flops["pilots"] < 0.1 * (flops["training"] + flops["validation"])


@pytest.mark.slow
def test_csdi_fits_one_gpu_on_hundreds_of_series():
    config = build_config({"preset": "csdi", "data.dataset": "electricity"})
    assert dry_run(config, synthetic_panel(26_304, 321), GPU, 1).memory["GPU"] < 20e9


@pytest.mark.parametrize(
    ("method", "samples"), [("csdi", 51), ("nsdiff", 601), ("cndiff", 51), ("flow-mixing", 201)]
)
def test_a_window_that_is_too_large_is_sampled_in_slices_with_the_same_result(
    method, samples, monkeypatch
):
    config = build_config(shrunk(method, diffusion={"sampling_steps": 3}))
    trainer, sizes = Trainer(config, synthetic_panel(200, 24), Ranks(config.runtime)), []
    trainer.run_steps(2)
    batch, denoise = trainer.dataset.test.gather(torch.arange(1)), trainer.method.denoise
    whole = trainer.member.paths(batch, samples, stop=1)
    monkeypatch.setattr(
        trainer.method, "denoise", lambda x, *rest: sizes.append(x.shape[1]) or denoise(x, *rest)
    )
    small = Member(trainer.method, changed(trainer.config, {"runtime.memory_mb": 1}))
    torch.testing.assert_close(small.paths(batch, samples, stop=1), whole, rtol=1e-4, atol=1e-4)
    assert 1 <= max(sizes) < samples


def test_a_short_run_of_a_dear_method_is_judged_on_few_rows_and_a_long_one_on_many():
    rows = {}
    for steps in (30, None):
        config = build_config({"preset": "csdi", "training.max_steps": steps})
        trainer = Trainer(config, synthetic_panel(), Ranks(config.runtime))
        ensemble = Ensemble(
            (Member(trainer.method, trainer.method.config, 1, trainer.plan.total_steps),)
        )
        held = HeldOutRows.for_ensemble(ensemble, trainer.dataset, trainer.ranks)
        rows[steps] = trainer.plan.validation_rows, len(held.batch.target)
    assert rows == {30: (8, 4), None: (64, 200)}


@pytest.mark.slow
def test_a_dry_run_writes_nothing_and_says_what_the_run_then_does(cli):
    command = ["train", "--config", TINY, "--out", "run"]
    shown = cli(*command, "--dry-run").out
    assert not list(Path().iterdir())
    steps, windows = (re.search(rf"{name} +(\d+)", shown)[1] for name in ("Most steps", "scored"))
    done = cli(*command)
    assert f"at most {steps} steps" in done.err
    assert f"\n{windows} windows at stride" in done.out
    assert "each GPU" in cli(*command, "--dry-run", "--device", "cuda", "--ranks", 4).out
    assert "for --dry-run" in cli(*command, "--ranks", 4, status=2).err


@pytest.mark.slow
def test_a_searchs_dry_run_plans_its_default_and_its_largest_trial(cli):
    sizes = sets(training={"batch_size": 10**4}, model={"prior": "none"})
    shown = cli("tune", "--horizons", "12,24", "--dry-run", *sizes)
    assert not list(Path().iterdir())
    peaks = re.findall(r"each rank +([\d.]+) GB +([\d.]+) GB", shown.out)
    assert [float(default) < float(largest) for default, largest in peaks] == [True] * 2


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"training.batch_size": 10**9}, "training pass of 1,000,000,000 rows.*accumulation"),
        ({"pilot": {"samples": 10**11, "bounded": False}}, r"sampling.*pilot\.samples"),
        ({"evaluation.samples": 10**11}, r"sampling.*evaluation\.samples"),
    ],
)
def test_a_run_that_cannot_fit_says_so_at_its_start_with_the_setting(settings, words):
    with pytest.raises(DistdiffError, match=f"would run out of memory.*{words}"):
        trainer_of(settings)


@pytest.mark.slow
def test_a_score_from_few_windows_warns_and_records_its_precision(recwarn):
    (trainer := trainer_of({})).run_epoch()
    model = model_of(trainer)

    def score(stride):
        config = changed(model.config, {"evaluation.stride": stride})
        return score_test_split(model.with_config(config), trainer.dataset, trainer.ranks)

    assert [score(1)[key] for key in ("windows", "device", "precision")] == [49, "cpu", "float32"]
    assert not [one for one in recwarn if "rest on" in str(one.message)]
    with pytest.warns(DistdiffWarning, match="only 25 windows.*stride=1 scores all 49"):
        score(2)


@pytest.mark.parametrize(
    ("launcher", "asked", "on_gpu", "on_cpu"),
    [
        (None, "auto", "bfloat16", "bfloat16"),
        ("no", "auto", "tf32", "float32"),
        ("fp16", "auto", "float16", "float16"),
        ("bf16", "float32", "float32", "float32"),
        ("bf16", "tf32", "tf32", "float32"),
    ],
)
def test_the_launchers_precision_is_followed(monkeypatch, launcher, asked, on_gpu, on_cpu):
    monkeypatch.setattr("distdiff.runtime.hardware.has_bfloat16", lambda _: True)
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", launcher or "")
    assert [choose_precision(asked, device) for device in (GPU, CPU)] == [on_gpu, on_cpu]


def test_a_step_in_tf32_switches_it_on_and_leaves_the_process_as_it_was(monkeypatch):
    stepper, seen = trainer_of({}).stepper, []
    stepper.precision = "tf32"
    monkeypatch.setattr(stepper, "run", lambda _: seen.append(torch.get_float32_matmul_precision()))
    stepper(0, None)
    assert [*seen, torch.get_float32_matmul_precision()] == ["high", "highest"]
