"""What the pretrained networks share. No weight depends on the data's shape.

They take the seasons off the context, read what is left as a whole, and give each lead a token.
A token weighs simple forecasts into a median, and sets the quantiles around it. Diffusion then runs
on the outcome less that median, where it learns how the leads depend on each other.
"""

import math
from itertools import zip_longest
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config import Config
from distdiff.data.batch import History
from distdiff.diffusion.condition import Condition
from distdiff.forecast.prior.recipe import PretrainedRecipe
from distdiff.forecast.prior.seasons import Season, SeasonEstimator
from distdiff.methods.base import Method
from distdiff.networks.constants import constant, numbers
from distdiff.networks.layers import mlp
from distdiff.networks.quantiles import MEDIAN, QuantileHead
from distdiff.runtime.hardware import full_precision

SEASONS = 2


@constant
def between(horizon: int, knots: tuple[int, ...], device: torch.device) -> Tensor:
    """[horizon, knots] weights that interpolate in the logarithm of the lead."""
    leads, places = torch.arange(1.0, horizon + 1, device=device), numbers(knots, device).log()
    passed = ((leads.log()[:, None] - places[:-1]) / places.diff()).clamp(0, 1)
    return F.pad(passed, (1, 0), value=1.0) - F.pad(passed, (0, 1))


@constant
def by_lead(horizon: int, seasons: tuple[float, ...], device: torch.device) -> tuple[Tensor, ...]:
    """The leads, and [horizon, 1 + SEASONS] their sizes and places in the seasons."""
    leads = torch.arange(1.0, horizon + 1, device=device)
    turns = [leads / period for period in seasons] + [0 * leads] * (SEASONS - len(seasons))
    waves = ((2 * math.pi * turn).cos() / turn.ceil().clamp(1) for turn in turns)
    return leads, torch.stack([leads.log() / 3, *waves], 1).asinh()


class Pretrained(Method):
    recipe_type: ClassVar[type[PretrainedRecipe]]

    def __init__(
        self, config: Config, estimator: type[SeasonEstimator], features: int, per_lead: int
    ) -> None:
        super().__init__()
        model = config.model
        width, hidden = model.width, model.feedforward
        self.knot_leads = self.recipe_type.knot_leads
        self.seasons = nn.ModuleList(estimator(width) for _ in range(SEASONS))
        self.embed = nn.Linear(features + SEASONS * width, hidden)
        self.encoder = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(hidden), mlp(hidden, hidden, hidden, model.dropout))
            for _ in range(model.encoder_layers)
        )
        self.knots = nn.Sequential(
            nn.LayerNorm(hidden), nn.Linear(hidden, len(self.knot_leads) * width)
        )
        self.embed_lead = nn.Linear(per_lead + 1 + SEASONS, width)
        self.decoder = nn.ModuleList(mlp(width, width, width) for _ in range(model.decoder_layers))

    def condition(self, history: History) -> Condition:
        with full_precision(history.context):
            return self._read(history)

    def _read(self, history: History) -> Condition:
        raise NotImplementedError

    def _seasons(self, history: History) -> tuple[list[Season], Tensor]:
        """Estimate each season on what the shorter one leaves.

        Also returns what the last leaves.
        """
        found, rest = [], history.context
        for estimator, period in zip_longest(self.seasons, history.seasons):
            # Only the covariates' effect needs a gradient through the estimate of a season.
            seen = rest if history.context.requires_grad else rest.detach()
            found.append(estimator(history._replace(context=seen), period))
            rest = rest if period is None else found[-1].remove(rest, history.zero)
        return found, rest

    def _encode(self, features: list[Tensor], embedding: Tensor | None) -> Tensor:
        """[rows, hidden] all that the context says."""
        x = self.embed(torch.cat(features, 1))
        x = x if embedding is None else x + embedding
        for block in self.encoder:
            x = x + block(x)
        return x

    def _decode(self, knots: Tensor, per_lead: Tensor, history: History) -> Tensor:
        """[rows, horizon, width] tokens, from [rows, knots · width] and each lead's own inputs."""
        rows, horizon, device = len(knots), history.horizon, knots.device
        clocks = by_lead(horizon, history.seasons, device)[1].expand(rows, -1, -1)
        knots = knots.view(rows, len(self.knot_leads), -1)
        tokens = between(horizon, self.knot_leads, device) @ knots
        tokens = tokens + self.embed_lead(torch.cat([per_lead, clocks], 2))
        for block in self.decoder:
            tokens = tokens + block(tokens)
        return tokens

    @staticmethod
    def _quantiles(
        centre: Tensor, scale: Tensor, offsets: Tensor, seasons: list[Season], history: History
    ) -> Tensor:
        """[rows, horizon, levels] with the seasons put back."""
        for season in reversed(seasons):
            centre = season.restore(centre, history.zero)
            scale = scale * season.factor[:, -history.horizon :]
        offsets = offsets - offsets[..., MEDIAN, None]
        return torch.addcmul(centre[..., None], offsets, scale[..., None])

    def _add_heads(self, width: int, outputs: int) -> None:
        self.head, self.quantile_head = nn.Linear(width, outputs), QuantileHead(width, 1)
        for parameter in (*self.head.parameters(), *self.quantile_head.out.parameters()):
            nn.init.zeros_(parameter)

    def has_quantile_head(self) -> bool:
        return True
