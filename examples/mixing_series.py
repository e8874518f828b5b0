"""A network that mixes series: each is a token, and attention runs across them.

distdiff train --plugin examples/mixing_series.py --set model.network=mixing
"""

import torch
from torch import Tensor, nn

import distdiff


@distdiff.register("mixing", defaults={"model.width": 128, "model.feedforward": 256})
class Mixing(distdiff.JointDenoiser):
    def __init__(
        self,
        context: int,
        horizon: int,
        series: int,
        width: int,
        heads: int,
        feedforward: int,
        encoder_layers: int,
        dropout: float,
    ) -> None:
        super().__init__()
        self.embed = nn.Linear(context + horizon + 1, width)
        self.identities = nn.Parameter(torch.randn(series, width))
        self.blocks = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(
                    width, heads, feedforward, dropout, "gelu", batch_first=True, norm_first=True
                )
                for _ in range(encoder_layers)
            )
        )
        self.head = nn.Linear(width, horizon)

    def forward(self, noisy: Tensor, t: Tensor, context: Tensor) -> Tensor:
        """[windows, series, horizon], [windows] and [windows, series, context]."""
        time = t[:, None, None].expand(-1, noisy.shape[1], 1) / 1000
        tokens = self.embed(torch.cat([context, noisy, time], dim=2)) + self.identities
        return self.head(self.blocks(tokens))
