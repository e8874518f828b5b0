"""The denoiser of the pretrained prior. None of its weights depends on the data's shape.

It takes the seasons off the context, reads what is left as a whole, and gives each lead a token.
A token weighs simple forecasts into a median, and sets the quantiles around it. Diffusion then runs
in the space of those quantiles, where it learns how the leads depend on each other.
"""

import math
from itertools import zip_longest

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config.schema import ModelConfig
from distdiff.data.batch import History
from distdiff.model.denoiser import Condition, Denoiser
from distdiff.model.layers import full_precision, mlp, sinusoids
from distdiff.model.levels import FEATURES, MOVES, read_level
from distdiff.model.quantiles import MEDIAN, QuantileHead
from distdiff.model.seasons import Season, SeasonEstimator

REACH = 192  # the longest horizon that it is trained for
SEASONS = 2
_KNOTS = (1, 2, 3, 5, 8, 13, 24, 48, 96, REACH)  # leads between which tokens are interpolated
_SMOOTHERS = (0.0, 0.5, 0.8, 0.93, 0.99)  # decays of the noisy future's moving averages
_PER_SEASON = 3


def _between_knots(leads: Tensor) -> Tensor:
    """[horizon, knots] weights of linear interpolation in the logarithm of the lead."""
    knots = leads.new_tensor(_KNOTS).log()
    passed = ((leads.log()[:, None] - knots[:-1]) / knots.diff()).clamp(0, 1)
    return F.pad(passed, (1, 0), value=1.0) - F.pad(passed, (0, 1))


def floor_of(history: History) -> Tensor:
    """[rows, 1] zero for a series that rests on it, as sales and sunshine do; else -inf."""
    lowest = history.context.nan_to_num(math.inf).amin(1, keepdim=True)
    return history.zero.where(lowest == history.zero, -math.inf)


class PriorDenoiser(Denoiser):
    def __init__(self, config: ModelConfig, context: int, horizon: int) -> None:
        super().__init__()
        self.config, self.context, self.horizon = config, context, horizon
        width, hidden, narrow = config.width, config.feedforward, config.width // 2
        self.seasons = nn.ModuleList(SeasonEstimator(width) for _ in range(SEASONS))
        self.embed = nn.Linear(FEATURES + SEASONS * width, hidden)
        self.encoder = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(hidden), mlp(hidden, hidden, hidden, config.dropout))
            for _ in range(config.encoder_layers)
        )
        self.knots = nn.Sequential(nn.LayerNorm(hidden), nn.Linear(hidden, len(_KNOTS) * width))
        self.embed_lead = nn.Linear(SEASONS * (_PER_SEASON + 1) + 1, width)
        self.decoder = nn.ModuleList(mlp(width, width, width) for _ in range(config.decoder_layers))
        self.head = nn.Linear(width, 2 + MOVES + 2 * SEASONS)
        self.quantile_head = QuantileHead(width, 1)

        self.time = mlp(narrow, narrow, narrow)
        self.embed_token = nn.Linear(width, narrow)
        self.embed_noisy = nn.Linear(len(_SMOOTHERS), narrow)
        self.denoise = mlp(narrow, narrow, 1 + len(_SMOOTHERS))
        for last in (self.head, self.quantile_head.out, self.denoise[-1]):
            for parameter in last.parameters():
                nn.init.zeros_(parameter)

    @property
    def reach(self) -> int:
        fitted = self.config.prior != "none"
        return self.horizon if self.covariates else max(REACH, self.horizon if fitted else 0)

    def _seasons(self, history: History) -> tuple[list[Season], Tensor]:
        """Each is estimated on what the shorter one leaves. Also returns what the last leaves."""
        found, rest = [], history.context
        for estimator, period in zip_longest(self.seasons, history.seasons):
            # Only the covariates' effect needs a gradient through the estimate of a season.
            seen = rest if history.context.requires_grad else rest.detach()
            found.append(estimator(history._replace(context=seen), period))
            rest = rest if period is None else found[-1].remove(rest, history.zero)
        return found, rest

    def read(self, history: History, embedding: Tensor | None) -> Condition:
        with full_precision(history.context):
            return self._read(history, embedding)

    def _read(self, history: History, embedding: Tensor | None) -> Condition:
        rows = len(history.context)
        seasons, adjusted = self._seasons(history)
        level = read_level(adjusted, history._replace(context=history.context.detach()))
        x = self.embed(torch.cat([level.features, *(season.summary for season in seasons)], 1))
        x = x if embedding is None else x + embedding
        for block in self.encoder:
            x = x + block(x)

        leads = torch.arange(1.0, history.horizon + 1, device=x.device)
        cyclic = [
            part / level.step
            for season in seasons
            for part in (season.profile, season.surprise, season.spread)
        ]
        turns = [leads / period for period in history.seasons]
        turns += [0 * leads] * (SEASONS - len(turns))
        clocks = [
            leads.log() / 3,
            *((2 * math.pi * turn).cos() / turn.ceil().clamp(1) for turn in turns),
        ]
        by_lead = torch.stack([*cyclic, *(clock.expand(rows, -1) for clock in clocks)], dim=2)
        tokens = _between_knots(leads) @ self.knots(x).view(rows, len(_KNOTS), -1)
        tokens = tokens + self.embed_lead(by_lead.asinh())  # [rows, horizon, width]
        for block in self.decoder:
            tokens = tokens + block(tokens)

        drift, log_spread, gates = self.head(tokens).split([1, 1, MOVES + 2 * SEASONS], dim=2)
        signed = [part for i, part in enumerate(cyclic) if i % _PER_SEASON < 2]
        moves = torch.cat([level.moves(leads), torch.stack(signed, dim=2)], dim=2)
        move = drift[..., 0] * leads.sqrt() / 4 + (gates * moves).sum(2) / 8
        centre = level.anchor + level.step * move
        scale = level.step * (log_spread[..., 0] / 2 + leads.log() / 4).clamp(-6, 9).exp()
        for season in reversed(seasons):
            centre = season.restore(centre, history.zero)
            scale = scale * season.factor[:, -history.horizon :]
        offsets = self.quantile_head(tokens)
        offsets = offsets - offsets[..., MEDIAN, None]
        quantiles = torch.addcmul(centre[..., None], offsets, scale[..., None])
        spread = (quantiles[..., -3] - quantiles[..., 2]).detach() / 2.56 + 1e-3 * level.step
        return Condition(
            self.embed_token(tokens.detach()), None, centre.detach(), spread, quantiles
        )

    def forward(
        self, noisy: Tensor, t: Tensor, signal: Tensor, condition: Condition
    ) -> tuple[Tensor, Tensor]:
        """Each lead weighs moving averages of the noisy future. At pure noise it gives zero."""
        leads = torch.arange(noisy.shape[2], device=noisy.device)
        kernels = noisy.new_tensor(_SMOOTHERS)[:, None, None] ** (leads[:, None] - leads).abs()
        kernels = kernels / kernels.sum(2, keepdim=True)
        views = torch.einsum("rsh,kgh->rsgk", noisy, kernels)
        time = self.time(sinusoids(t, self.embed_token.out_features))
        x = (condition.tokens + time[:, None])[:, None] + self.embed_noisy(views)
        free, gates = self.denoise(x).float().split([1, len(_SMOOTHERS)], dim=3)
        estimate = noisy + free[..., 0] + (gates * views).sum(3)
        return signal[:, None, None] * estimate, condition.tokens

    def floats_per_row(self, samples: int) -> int:
        return 40 * self.context + self.horizon * self.config.width * (6 + 2 * samples)
