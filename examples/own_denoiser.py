"""A network of your own: an MLP in place of the paper's transformer.

distdiff train --plugin examples/own_denoiser.py --set model.network=mlp
"""

import torch
from torch import Tensor, nn

import distdiff


@distdiff.register("mlp")
class Mlp(distdiff.Denoiser):
    # Arguments without a default are filled from the config. Those with one are this network's
    # own settings: model.options.hidden and model.options.layers.
    def __init__(
        self, context: int, horizon: int, dropout: float, hidden: int = 256, layers: int = 2
    ) -> None:
        super().__init__()
        self.embed = nn.Linear(context + horizon + 1, hidden)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.GELU(), nn.Dropout(dropout), nn.Linear(hidden, hidden))
            for _ in range(layers)
        )
        self.head = nn.Linear(hidden, horizon)

    def forward(self, noisy: Tensor, t: Tensor, context: Tensor) -> Tensor:
        """[rows, horizon], [rows] and [rows, context] -> the clean future, [rows, horizon]."""
        x = self.embed(torch.cat([context, noisy, t[:, None] / 1000], dim=1))
        for block in self.blocks:
            x = x + block(x)
        return self.head(x)
