"""The Non-stationary Transformer (Liu, Wu, Wang and Long, 2022), a point forecaster of all series.

It standardises each window, and gives attention back what that hides: its logits become
τ · QKᵀ + δ, where τ follows from the window's deviations and δ from its means.
"""

from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config.schema import ModelConfig
from distdiff.data.batch import History
from distdiff.networks.attention import Attention
from distdiff.networks.compiling import compilable
from distdiff.networks.covariates import SEASON_WAVES, season_waves
from distdiff.networks.dropout import Dropout
from distdiff.networks.layers import LayerNorm, mlp, sinusoids, stack
from distdiff.networks.revin import fill_forward, moments

_PROJECTOR = 64
_MOST_LOG_TAU = 10.0  # a wild reading would otherwise overflow it


class Encoded(NamedTuple):
    memory: Tensor  # [windows, context, width]
    queries: Tensor  # [windows, label + horizon, width]
    tau: Tensor  # [windows, 1, 1]
    delta: Tensor  # [windows, 1, 1, context]
    mean: Tensor  # [rows, 1]
    deviation: Tensor  # [rows, 1]


def _circular(inputs: int, outputs: int) -> nn.Conv1d:
    return nn.Conv1d(inputs, outputs, 3, padding=1, padding_mode="circular", bias=False)


class _Projector(nn.Module):
    def __init__(self, series: int, context: int, outputs: int) -> None:
        super().__init__()
        self.collapse = _circular(context, 1)
        self.layers = stack([2 * series, _PROJECTOR, _PROJECTOR, outputs], nn.ReLU)

    def forward(self, raw: Tensor, statistic: Tensor) -> Tensor:
        """Project [windows, series, context] and the [rows, 1] means or deviations."""
        return self.layers(
            torch.cat([self.collapse(raw.mT)[:, 0], statistic.view(len(raw), -1)], 1)
        )


class _Embedding(nn.Module):
    """A token is one step of all series."""

    def __init__(self, series: int, model: ModelConfig) -> None:
        super().__init__()
        self.values, self.dropout = _circular(series, model.width), Dropout(model.dropout)
        self.calendar = nn.Linear(SEASON_WAVES, model.width, bias=False)

    def forward(self, values: Tensor, waves: Tensor) -> Tensor:
        x = self.values(values).mT + self.calendar(waves)
        positions = sinusoids(torch.arange(x.shape[1], device=x.device), x.shape[2])
        return self.dropout(x + positions.to(x))


class _Attention(Attention):
    def attend(self, x: Tensor, source: Tensor, tau: Tensor, delta: Tensor | None) -> Tensor:
        """Apply de-stationary attention, which without δ is causal."""
        query = self.query(x)
        q, k, v = (
            rearrange(part, "n token (head d) -> n head token d", head=self.heads)
            for part in (query * tau.to(query), self.key(source), self.value(source))
        )
        shift = None if delta is None else (delta / q.shape[-1] ** 0.5).to(q)
        attended = F.scaled_dot_product_attention(q, k, v, shift, is_causal=delta is None)
        return self.out(rearrange(attended, "n head token d -> n token (head d)"))


class _Layer(nn.Module):
    """Post-norm. A decoder's attends to its own earlier steps before it attends to the memory."""

    def __init__(self, model: ModelConfig, *, decodes: bool) -> None:
        super().__init__()
        width, heads = model.width, model.heads
        self.causal = _Attention(width, heads) if decodes else None
        self.attention, self.dropout = _Attention(width, heads), Dropout(model.dropout)
        self.mlp = mlp(width, model.feedforward, width, model.dropout)
        self.norms = nn.ModuleList(LayerNorm(width) for _ in range(2 + decodes))

    @compilable
    def forward(self, x: Tensor, memory: Tensor, tau: Tensor, delta: Tensor) -> Tensor:
        if self.causal is not None:
            x = self.norms[2](x + self.dropout(self.causal.attend(x, x, tau, None)))
        x = self.norms[0](x + self.dropout(self.attention.attend(x, memory, tau, delta)))
        return self.norms[1](x + self.dropout(self.mlp(x)))


class NonStationaryTransformer(nn.Module):
    """The decoder reads the last `label` steps of the context, and zeros over the horizon."""

    def __init__(self, model: ModelConfig, series: int, context: int, label: int) -> None:
        super().__init__()
        self.series, self.label = series, min(label, context)
        self.log_tau, self.delta = (_Projector(series, context, size) for size in (1, context))
        self.embed_context, self.embed_queries = (_Embedding(series, model) for _ in range(2))
        self.encoder = nn.ModuleList(
            _Layer(model, decodes=False) for _ in range(model.encoder_layers)
        )
        self.decoder = nn.ModuleList(
            _Layer(model, decodes=True) for _ in range(model.decoder_layers)
        )
        self.encoder_norm, self.decoder_norm = (LayerNorm(model.width) for _ in range(2))
        self.head = nn.Linear(model.width, series)

    def encode(self, history: History) -> Encoded:
        context, waves = fill_forward(history.context), season_waves(history)[:: self.series]
        mean, deviation = moments(history.context.detach())
        raw, normal = (
            x.unflatten(0, (-1, self.series)) for x in (context, (context - mean) / deviation)
        )
        tau = self.log_tau(raw, deviation).clamp(max=_MOST_LOG_TAU).exp()[..., None]
        delta = self.delta(raw, mean)[:, None, None]
        x = self.embed_context(normal, waves[:, : raw.shape[2]])
        for layer in self.encoder:
            x = layer(x, x, tau, delta)
        start = raw.shape[2] - self.label
        queries = self.embed_queries(
            F.pad(normal[..., start:], (0, history.horizon)), waves[:, start:]
        )
        return Encoded(self.encoder_norm(x), queries, tau, delta, mean, deviation)

    def decode(self, encoded: Encoded) -> Tensor:
        """The [rows, horizon] forecast."""
        memory, x, tau, delta, mean, deviation = encoded
        for layer in self.decoder:
            x = layer(x, memory, tau, delta)
        steps = self.head(self.decoder_norm(x[:, self.label :])).float()
        return mean + deviation * steps.mT.flatten(0, 1)
