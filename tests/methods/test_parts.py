"""Parts that combine through settings, and a user's own schedule, loss, sampler and process."""

import sys

import numpy as np
import pytest
import torch
from pandas.testing import assert_frame_equal
from support import TINY, finish, fit, tiny_config, wide_frame
from torch import nn

import distdiff
from distdiff import DistdiffError, Forecaster
from distdiff.config import build_config
from distdiff.diffusion.grid import Grid
from distdiff.diffusion.losses import row_losses
from distdiff.methods.plugins import pack_plugins
from distdiff.methods.registry import KINDS
from distdiff.model.resolve import with_network
from distdiff.parts import Affine, Process
from distdiff.runtime.ranks import Ranks
from distdiff.sources.demo import synthetic_panel
from distdiff.training.trainer import Trainer

pytestmark = pytest.mark.filterwarnings("ignore:The full sampler")


@pytest.mark.parametrize("process", ["vp", "flow"])
@pytest.mark.parametrize("prediction", ["clean", "noise", "velocity"])
@pytest.mark.parametrize(("method", "spacing"), [("ddpm", "time"), ("dpm", "snr")])
def test_the_pilot_and_bernoulli_timesteps_work_for_every_pairing(
    process, prediction, method, spacing
):
    parts = {"process": process, "prediction": prediction, "method": method, "spacing": spacing}
    config = tiny_config({"diffusion": parts, "training.batch_size": 400, "training.epochs": 1})
    trainer = Trainer(config, synthetic_panel(300), Ranks(config.runtime))
    pilot, grid = trainer.run_epoch().pilot, trainer.member.grid
    assert np.isfinite(pilot.curves).all()
    assert pilot.t_delta in grid.steps[2:-2]
    t = torch.cat([trainer.stepper(step, pilot.t_delta)[0] for step in range(5)])
    assert 0.95 * grid.highest < t.max() <= grid.highest
    assert (t >= pilot.t_delta).float().mean() == pytest.approx(0.9, abs=0.03)
    assert trainer.member.sampled == ((process, prediction) != ("vp", "clean"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "prediction"), [("vp", "noise"), ("flow", "velocity"), ("vp", "velocity")]
)
def test_the_papers_network_learns_with_other_parts(frame, process, prediction):
    diffusion = {"process": process, "prediction": prediction, "p": None}
    training = {"steps_per_epoch": 250, "batch_size": 64, "loss": "mse"}
    alone = {"linear_blend": False, "shrinkage": False, "width": 16, "dropout": 0}
    model = fit(frame, diffusion=diffusion, training=training, model=alone)
    mse = model.backtest(frame).scores.set_index("model")["mse"]
    assert mse["distdiff"] < 0.8 * mse["seasonal naive"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"diffusion.process": "flow", "diffusion.schedule": "cosine"}, "flow.*schedule=cosine"),
        ({"diffusion.prediction": "noise", "model.precondition": True}, "noise.*precondition"),
        ({"diffusion.prediction": "velocity", "model.quantile_head": True}, "velocity.*head"),
        ({"diffusion.prediction": "noise", "model.quantiles": "direct"}, "noise.*direct"),
        ({"model.prior": "synthetic-3", "training.loss": "mse"}, "training.loss is mse.*prior"),
        ({"diffusion.process": "own", "diffusion.method": "dpm"}, "own target and step.*dpm"),
        ({"diffusion.method": "dmp"}, "Did you mean 'dpm'"),
        ({"training.loss": "huber"}, "training.loss 'huber'.*plugin"),
    ],
)
def test_a_combination_that_makes_no_sense_is_refused_by_name(settings, words):
    distdiff.register("own", kind="process")(type("Own", (Process,), {}))
    with pytest.raises(DistdiffError, match=words):
        with_network(build_config(settings), 4 * 300)


def test_a_part_that_does_not_go_with_a_networks_own_defaults_is_refused_too():
    distdiff.register("own", kind="process")(type("Own", (Process,), {}))
    with pytest.raises(DistdiffError, match=r"own target and step.*prediction=noise"):
        with_network(tiny_config({"diffusion.process": "own"}, "residual"), 4 * 300)


def test_a_plugin_under_the_papers_preset_is_forecast_from_its_samples():
    config = with_network(tiny_config({"preset": "paper"}, "mlp"), 4 * 300)
    assert config.model.quantiles == "auto"


def test_parts_that_the_prior_lacks_choose_a_network_from_scratch_under_any_preset():
    for preset in ("default", "paper"):
        config = build_config({"preset": preset, "diffusion.prediction": "noise"})
        model = with_network(config, 4 * 300).model
        assert (model.network, model.precondition, model.quantiles) == ("patch", False, "auto")


def register_own_parts():
    distdiff.register("even", kind="schedule")(lambda steps, start, end: [end / 2] * steps)
    distdiff.register("huber", kind="loss")(nn.HuberLoss(reduction="none"))

    @distdiff.register("heun", kind="sampler")
    def heun(step):
        def after(clean):
            noise = (step.noisy - step.now.alpha * clean) / step.now.sigma
            return step.following.alpha * clean + step.following.sigma * noise

        return after((step.clean + step.denoise(after(step.clean), step.following)) / 2)

    return {"diffusion.schedule": "even", "training.loss": "huber", "diffusion.method": "heun"}


def test_own_parts_are_used_and_a_stored_model_only_names_them(frame, tmp_path):
    settings = register_own_parts()
    model = fit(frame, **settings)
    assert Grid.of(model._model.config.diffusion).levels[2].alpha == pytest.approx(0.95)
    model.save(tmp_path)
    paths = model.sample(frame, 2, sampler="full")
    assert_frame_equal(Forecaster.load(tmp_path).sample(frame, 2, sampler="full"), paths)
    for key in ("training.loss", "diffusion.method"):
        usual = fit(frame, **{k: v for k, v in settings.items() if k != key})
        assert not np.allclose(usual.sample(frame, 2, sampler="full")["y"], paths["y"], atol=1e-3)
    KINDS["schedule"].plugged_in.clear()
    with pytest.raises(DistdiffError, match=r"diffusion\.schedule 'even'.*import the module"):
        Forecaster.load(tmp_path)


@pytest.mark.slow
def test_own_parts_travel_to_a_process_that_lacks_their_files(tmp_path):
    register_own_parts()
    (tmp_path / "packed").write_bytes(pack_plugins())
    program = (
        "from distdiff.methods import plugins, registry as parts\n"
        "plugins.unpack_plugins(open('packed', 'rb').read())\n"
        "print(parts.SAMPLERS['heun'].__name__, parts.LOSSES['huber'], end=' ')\n"
        "print(parts.SCHEDULES['even'](1, 0, 1))"
    )
    assert finish([sys.executable, "-c", program], tmp_path).endswith("heun HuberLoss() [0.5]\n")


def test_an_own_affine_process_needs_only_its_levels(frame):
    @distdiff.register("circle", kind="process")
    class Circle(Affine):
        @classmethod
        def levels(cls, config):
            angle = torch.linspace(0, torch.pi / 2, config.steps + 1, dtype=torch.float64)
            return angle.cos(), angle.sin()

    model = fit(frame, diffusion={"process": "circle", "prediction": "noise", "method": "dpm"})
    assert Grid.of(model._model.config.diffusion).highest == int(2000 / np.pi * np.arctan(100))
    assert np.isfinite(model.predict(frame).iloc[:, 2:]).all(axis=None)


def test_a_loss_is_averaged_over_the_observed_values_and_never_sees_the_others():
    distdiff.register("log", kind="loss")(lambda output, wanted: (output / wanted).log().square())
    output = torch.full((2, 3), 2.0, requires_grad=True)
    wanted = torch.tensor([[1, torch.nan, 4], [torch.nan] * 3])
    for name, expected in (("log", np.log(2) ** 2), ("mse", 2.5)):
        loss = row_losses(output, wanted, tiny_config({"training.loss": name}).training)
        assert loss.tolist() == pytest.approx([expected, 0])
        assert torch.equal(torch.autograd.grad(loss.sum(), output)[0] == 0, wanted.isnan())


@pytest.mark.parametrize(
    ("kind", "key", "part", "words"),
    [
        ("loss", "training.loss", nn.functional.l1_loss, "a loss for each value"),
        ("schedule", "diffusion.schedule", lambda steps, *_: [0.1] * 5, "one β for each"),
        ("schedule", "diffusion.schedule", lambda steps, *_: [-0.1] * steps, "above 0"),
        ("process", "diffusion.process", type("Bare", (Process,), {}), "needs a method `noise`"),
    ],
)
def test_a_part_that_breaks_its_contract_is_named(kind, key, part, words):
    distdiff.register("own", kind=kind)(part)
    with pytest.raises(DistdiffError, match=words):
        Forecaster(config=TINY, settings={key: "own"}).fit(wide_frame())


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("ddim", {"kind": "sampler"}, "a name other than"),
        ("own", {"kind": "samplr"}, "Did you mean 'sampler'"),
        ("own", {"kind": "process"}, "subclass of distdiff's Process"),
        ("own", {"defaults": {"diffusion.predicton": "noise"}}, "diffusion.prediction"),
    ],
)
def test_a_wrong_registration_is_named(name, options, words):
    with pytest.raises(DistdiffError, match=words):
        distdiff.register(name, **options)(len)
