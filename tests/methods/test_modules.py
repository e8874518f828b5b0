"""Any ordinary torch module trains as it would under torch's own AdamW."""

import copy

import numpy as np
import pytest
import torch
from pandas.testing import assert_frame_equal
from support import FAMILIES, tiny_config, wide_frame
from torch import nn

import distdiff
from distdiff import DistdiffError, Forecaster
from distdiff.methods.weights import copy_of
from distdiff.runtime.keyed import step_keys
from distdiff.runtime.ranks import Ranks
from distdiff.sources.demo import synthetic_panel
from distdiff.training.checkpoints import load_checkpoint, on_cpu, save_checkpoint
from distdiff.training.step import TrainingLoss
from distdiff.training.trainer import Trainer

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm")
OWN = {"model.network": "own"}


class Recurrent(nn.LSTM):
    """Like cuDNN's, it moves its weights to new memory whenever the module is moved."""

    def __init__(self, steps):
        super().__init__(steps, steps, batch_first=True)

    def flatten_parameters(self):
        for weight in self.parameters():
            weight.data = weight.data.clone()

    def forward(self, x):
        return super().forward(x[:, None])[0][:, 0]


class Spectral(nn.Module):
    def __init__(self, steps):
        super().__init__()
        self.filter = nn.Parameter(torch.full([steps // 2 + 1], 1 + 1j))

    def forward(self, x):
        return torch.fft.irfft(torch.fft.rfft(x) * self.filter, x.shape[1])


class Skipping(nn.Module):
    """It has a frozen, an unused and a tied layer, and one that only runs without gradients."""

    def __init__(self, steps):
        super().__init__()
        self.frozen, self.unused, self.fixed, self.first, self.tied = (
            nn.Linear(steps, steps) for _ in range(5)
        )
        self.frozen.requires_grad_(False)
        self.tied.weight = self.first.weight

    def forward(self, x):
        with torch.no_grad():
            x = self.fixed(x)
        return self.tied(self.first(self.frozen(x)))


LAYERS = {
    "recurrent": Recurrent,
    "complex": Spectral,
    "skipping": Skipping,
    "lazy": nn.LazyLinear,
    "weight_norm": lambda steps: nn.utils.weight_norm(nn.Linear(steps, steps)),
    "parametrised": lambda steps: nn.utils.parametrizations.weight_norm(nn.Linear(steps, steps)),
    "batch norm": nn.BatchNorm1d,
}


def register_with(layer):
    @distdiff.register("own")
    class Own(distdiff.Denoiser):
        def __init__(self, context, horizon):
            super().__init__()
            self.layer, self.head = layer(context), nn.Linear(context, horizon)

        def forward(self, noisy, t, context):
            return self.head(self.layer(context))


def trainer_of(**training):
    config = tiny_config(OWN | {"training": training}, "mlp")
    return Trainer(config, synthetic_panel(300), Ranks(config.runtime))


@pytest.mark.parametrize("kind", LAYERS)
def test_its_weights_move_as_under_torchs_adamw(kind):
    register_with(LAYERS[kind])
    trainer = trainer_of(averaging=0, clip_norm=0.5)
    method, stepper = copy_of(trainer.method).train(), trainer.stepper
    start, loss = copy.deepcopy(method.state_dict()), TrainingLoss(method, trainer.config)
    adam = torch.optim.AdamW(
        {"params": [weight], "weight_decay": 0.2 * method.recipe.decays(name, weight)}
        for name, weight in method.named_parameters()
    )
    for step in range(6):
        for group in adam.param_groups:
            group["lr"] = float(stepper.optimiser.rates[step])
        adam.zero_grad()
        slots = stepper.passes[0]
        losses = loss(stepper.batches(step, slots), step_keys(step, slots), torch.tensor([1]))[1]
        losses["denoising"].mean().backward()
        nn.utils.clip_grad_norm_(method.parameters(), 0.5)
        adam.step()
    trainer.run_steps(6)
    stepper.share_buffers()
    torch.testing.assert_close(trainer.method.state_dict(), method.state_dict(), atol=1e-5, rtol=0)
    moved = {name for name, now in method.state_dict().items() if not now.equal(start[name])}
    assert any(name.startswith("network.layer") for name in moved)


@pytest.mark.parametrize("kind", LAYERS)
def test_it_resumes_exactly_and_is_saved_and_updated(kind, frame, tmp_path):
    register_with(LAYERS[kind])
    whole, again = trainer_of(), trainer_of()
    whole.run_steps(3)
    groups, record = whole.state()
    save_checkpoint(tmp_path, 3, on_cpu(groups), record)
    again.restore(*load_checkpoint(tmp_path))
    for trainer in (whole, again):
        trainer.run_epoch()
    torch.testing.assert_close(again.best_weights, whole.best_weights, atol=0, rtol=0)

    model = Forecaster(config=FAMILIES["mlp"], settings=OWN).fit(frame[:350])
    model.update(frame).save(tmp_path)
    assert_frame_equal(Forecaster.load(tmp_path).predict(frame), model.predict(frame))


def test_a_lazy_layer_that_no_call_reaches_is_named():
    class Unreached(nn.Identity):
        def __init__(self, _steps):
            super().__init__()
            self.spare = nn.LazyLinear(3)

    register_with(Unreached)
    with pytest.raises(DistdiffError, match=r"lazy weights.*spare"):
        trainer_of()


def test_a_forecast_that_is_not_finite_is_an_error_that_names_the_network():
    class Logarithm(nn.Identity):
        def forward(self, x):
            return (x + 3).log()  # NaN below three deviations, which only the spike is

    register_with(Logarithm)
    frame = wide_frame()
    model = Forecaster(config=FAMILIES["mlp"], settings=OWN | {"data.guard": False}).fit(
        frame[:350]
    )
    assert np.isfinite(model.predict(frame)["mean"]).all()
    frame.iloc[380, 0] = -30
    for call in (model.predict, model.sample, model.backtest, model.update):
        with pytest.raises(DistdiffError, match="network 'own' gave a forecast that is not finite"):
            call(frame)


@pytest.mark.parametrize(
    "mix",
    [
        lambda x: x - x.mean(0),
        lambda x: nn.functional.scaled_dot_product_attention(x[None], x[None], x[None])[0],
        lambda x: x.cumsum(0),
        lambda x: x.flip(0).cumsum(0).flip(0),
    ],
)
def test_a_denoiser_whose_rows_depend_on_each_other_is_caught_behind_a_zero_gate(mix):
    class Mixing(nn.Module):
        def __init__(self, _steps):
            super().__init__()
            self.gate = nn.Parameter(torch.zeros(1))

        def forward(self, x):
            return x + self.gate * mix(x)

    register_with(Mixing)
    with pytest.raises(DistdiffError, match=r"'own' lets one row.*JointDenoiser"):
        trainer_of()


def test_a_denoiser_that_draws_random_numbers_in_evaluation_is_not_taken_for_that():
    class Sampling(nn.Identity):
        def forward(self, x):
            return nn.functional.dropout(x, 0.5, training=True)

    register_with(Sampling)
    assert trainer_of().run_epoch().step == 10
