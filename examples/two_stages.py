"""A method in two stages: a linear point forecast, then diffusion on what that one misses.

distdiff train --plugin examples/two_stages.py --set model.network=residual
"""

import torch
from torch import Tensor, nn

import distdiff
from distdiff.parts import Condition, History, Level, Stage

DEFAULTS = {
    "diffusion.prediction": "noise",
    "diffusion.method": "dpm",
    "diffusion.spacing": "snr",
    "diffusion.sampling_steps": 10,
    "training.loss": "mse",
}


@distdiff.register("residual", defaults=DEFAULTS)
class Residual(distdiff.Method):
    stages = (
        Stage("point", trains=("point",), denoises=False),
        Stage("diffusion", trains=("encoder", "network")),
    )

    def __init__(self, context: int, horizon: int, dropout: float, hidden: int = 256) -> None:
        super().__init__()
        self.point = nn.Linear(context, horizon)
        self.encoder = nn.Linear(context, hidden)
        self.network = nn.Sequential(
            nn.Linear(hidden + horizon + 1, hidden),
            nn.GELU(),
            nn.Dropout(dropout),
            nn.Linear(hidden, horizon),
        )

    def condition(self, history: History) -> Condition:
        """Diffusion runs on (future - location) / scale: the error of the point forecast."""
        mean, scale, context, _ = super().condition(history)  # RevIN
        return Condition(mean + scale * self.point(context), scale, self.encoder(context))

    def denoise(self, noisy: Tensor, level: Level, condition: Condition) -> Tensor:
        """The noise in [rows, samples, horizon]. The level's parts are [rows, 1, 1]."""
        known = torch.cat([condition.features[:, None], level.sigma], dim=2)
        inputs = torch.cat([known.expand(-1, noisy.shape[1], -1), noisy], dim=2)
        # σ · y_t would be exact if the errors were white, so the network only corrects that.
        return level.sigma * noisy + level.alpha * self.network(inputs)
