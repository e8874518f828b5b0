"""A user's own network."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support import FAMILIES, PLUGIN, PLUGINS, finish, of, tiny_config, tiny_flags, wide_frame
from torch import nn

import distdiff
from distdiff import DistdiffError, DistdiffWarning, Forecaster
from distdiff.methods.building import build_method
from distdiff.methods.cost import flops_of, sampling_bytes
from distdiff.methods.plugins import load_plugins, pack_plugins
from distdiff.methods.registry import NETWORKS


class Linear(distdiff.Denoiser):
    def __init__(self, context, horizon):
        super().__init__()
        self.map = nn.Linear(context, horizon)

    def forward(self, noisy, t, context):
        return self.map(context)


def fit_own(family, data, **settings):
    distdiff.register("own")(family)
    settings = {"model.network": "own"} | settings
    return Forecaster(config=FAMILIES["mlp"], settings=settings).fit(data)


def test_the_examples_are_short():
    assert max(len(path.read_text().splitlines()) for path in PLUGINS.values()) <= 60


@pytest.mark.slow
def test_it_trains_with_a_pilot_and_is_forecast_from_only_with_its_plugin(cli):
    wide_frame().to_csv("data.csv")
    alone = ["--set=model.shrinkage=false", "--set=model.linear_blend=false"]
    longer = ["--set=training.steps_per_epoch=100", "--set=model.options.hidden=32"]
    shown = cli("train", *tiny_flags("mlp"), *alone, *longer, "--data", "data.csv", "--out", "run")
    assert f"forecast run --plugin {PLUGIN}" in shown.err
    assert Path("run/drift.png").exists()
    options = json.loads(Path("run/model.json").read_text())["config"]["model"]["options"]
    assert options == {"hidden": 32, "layers": 1}

    NETWORKS.plugged_in.clear()
    message = cli("forecast", "run", "--out", "out.csv", status=2).err
    assert "'mlp'" in message
    assert "--plugin" in message
    assert not NETWORKS.plugged_in
    for command in (["forecast", "--out", "out.csv"], ["evaluate"], ["backtest"]):
        NETWORKS.plugged_in.clear()
        cli(*command, "run", "--plugin", PLUGIN)
    truth = 10 + 3 * np.sin(np.arange(400, 412) * np.pi / 12)
    assert np.abs(of(pd.read_csv("out.csv"), "a")["mean"] - truth).mean() < 0.8  # flat: 1.9


def test_its_cost_and_memory_are_counted_for_it():
    network = build_method(tiny_config({"model.dropout": 0}, "mlp"), 1, 1)
    assert flops_of(network).per_sample == 2 * (37 * 8 + 8 * 8 + 8 * 12)
    wide = build_method(tiny_config({"model.options.hidden": 800}, "mlp"), 1, 1)
    assert 3 * 800 <= sampling_bytes(wide, 1) / 4 < 5 * 800


def test_a_recurrent_layer_is_counted_too():
    class Recurrent(Linear):
        def __init__(self, context, horizon):
            super().__init__(context, horizon)
            self.lstm = nn.LSTM(1, 16, batch_first=True)

        def forward(self, noisy, t, context):
            return self.map(self.lstm(context[..., None])[0].mean(2))

    distdiff.register("own")(Recurrent)
    network = build_method(tiny_config({"model.network": "own"}), 1, 1)
    assert flops_of(network).per_sample == 2 * 24 * (4 * 16 * (1 + 16) + 12)


@pytest.mark.parametrize(
    ("change", "words"), [(lambda y: y[..., None], r"\[1, 12, 1\]"), (lambda y: (y, y), "tuple")]
)
def test_a_wrong_shape_is_named(frame, change, words):
    class Wrong(Linear):
        def forward(self, noisy, t, context):
            return change(self.map(context))

    with pytest.raises(DistdiffError, match=rf"Wrong.forward returned {words}.*\[1, 12\]"):
        fit_own(Wrong, frame)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"model.options.hiden": 3}, "Did you mean 'hidden'"),
        ({"model.options.hidden": "wide"}, "model.options.hidden cannot be 'wide'"),
        ({"model.prior": "synthetic-3"}, "model.network is mlp"),
    ],
)
def test_a_wrong_setting_is_named(frame, settings, words):
    load_plugins([str(PLUGIN)])
    with pytest.raises(DistdiffError, match=words):
        Forecaster(config=FAMILIES["mlp"], settings=settings).fit(frame)


def test_an_argument_named_alpha_that_has_a_default_keeps_it(frame):
    seen = set()

    class Sloped(Linear):
        def forward(self, noisy, t, context, alpha=0.1, sigma=None):
            seen.add((alpha, sigma.shape == t.shape))
            return self.map(context)

    fit_own(Sloped, frame, **{"training.max_steps": 1})
    assert seen == {(0.1, True)}


def test_a_setting_that_it_does_not_take_is_reported(frame):
    with pytest.warns(DistdiffWarning, match="does not use 'model.width'"):
        fit_own(Linear, frame, **{"model.width": 32, "training.max_steps": 1})


def test_running_statistics_frozen_weights_and_covariates_work_and_no_random_state_moves(frame):
    class Normalised(Linear):
        def __init__(self, context, horizon):
            super().__init__(context, horizon)
            self.norm, self.fixed = nn.BatchNorm1d(context), nn.Parameter(torch.ones(2, 2), False)

        def forward(self, noisy, t, context):
            return self.map(nn.functional.dropout(self.norm(context + 5), 0.1, self.training))

    state = torch.get_rng_state()
    model = fit_own(Normalised, frame, **{"reading.holidays": "DE"})
    network = model._model.ensemble.first.method.network
    assert network.norm.running_mean.mean() == pytest.approx(5, abs=0.5)
    assert network.fixed.eq(1).all()
    assert torch.equal(state, torch.get_rng_state())


def test_a_network_may_take_gradients_while_it_forecasts(frame):
    class Guided(Linear):
        def forward(self, noisy, t, context):
            with torch.enable_grad():
                probe = context.detach().clone().requires_grad_()
                (slope,) = torch.autograd.grad(probe.square().sum(), probe)
            return self.map(slope / 2)

    guided, plain = (fit_own(family, frame).predict(frame) for family in (Guided, Linear))
    pd.testing.assert_frame_equal(guided, plain)


@pytest.mark.slow
def test_a_packed_network_is_built_in_a_process_that_lacks_its_files(tmp_path):
    (folder := tmp_path / "own").mkdir()
    (folder / "own_sizes.py").write_text(
        "import functools\n@functools.cache\n"
        "def doubled(size):\n    return size and 2 + doubled(size - 1)\n"
    )
    code = PLUGIN.read_text().replace(
        "__init__()\n", "__init__()\n        hidden = doubled(hidden)\n"
    )
    (folder / "net.py").write_text(f"from own_sizes import doubled\n{code}")
    load_plugins([str(folder / "net.py")])
    (tmp_path / "packed").write_bytes(pack_plugins())
    program = (
        "from distdiff.methods import plugins, registry as parts\n"
        "plugins.unpack_plugins(open('packed', 'rb').read())\n"
        "print(parts.NETWORKS['mlp'].network(4, 2, 0.0, hidden=21).head.in_features)"
    )
    assert finish([sys.executable, "-c", program], tmp_path).split()[-1] == "42"
