"""What the networks of the pretrained priors share. No weight depends on the data's shape.

They take the seasons off the context, read what is left as a whole, and give each lead a token.
A token weighs simple forecasts into a median, and sets the quantiles around it. Diffusion then runs
on the outcome less that median, where it learns how the leads depend on each other.
"""

import math
from itertools import zip_longest

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config import Config
from distdiff.data.batch import History
from distdiff.models.constants import constant, numbers
from distdiff.models.denoiser import Condition, Denoiser
from distdiff.models.layers import full_precision, mlp
from distdiff.models.prior.seasons import Season, SeasonEstimator
from distdiff.models.quantiles import MEDIAN, Marginals, QuantileHead
from distdiff.settings import Settings

SEASONS = 2
FEW_CYCLES = 3.15  # three in a context, with room for a leap year or a gap
FINE_TUNING: Settings = {
    "model.dropout": 0,
    "model.linear_blend": False,
    "model.shrinkage": False,
    "diffusion.p": 0.5,
    "training.batch_size": 128,
    "training.learning_rate": 0.0005,
    "training.weight_decay": 0,
    "training.clip_norm": 1,
    "training.lead_decay": 0,
}
"""The recipe of a fit that starts from pretrained weights."""
_PASSES, _EPOCHS = 6, 3  # of tuning
_LEAST_STEPS, _MOST_STEPS = 12, 600
# A step's time grows as 800 + context + 16 · horizon. Where that is over 1,500, steps are fewer.
_STEP_OVERHEAD, _STEP_PER_LEAD, _USUAL_STEP = 800, 16, 1500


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


class Prior(Denoiser):
    any_shape, draws_globally = True, False
    knot_leads: tuple[int, ...]
    """Tokens are interpolated between these. The last is the longest horizon of pretraining."""

    def __init__(
        self, config: Config, estimator: type[SeasonEstimator], features: int, per_lead: int
    ) -> None:
        super().__init__()
        model = config.model
        width, hidden = model.width, model.feedforward
        self.covariate_width, self.tuned = hidden, model.prior != "none"
        if self.tuned:  # its rate is gentle already, but the covariates' weights have all to learn
            self.update_rate, self.covariate_rate = 1.0, 4.0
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

    def read(self, history: History, embedding: Tensor | None) -> Condition:
        with full_precision(history.context):
            return self._read(history, embedding)

    def _read(self, history: History, embedding: Tensor | None) -> Condition:
        raise NotImplementedError

    def _seasons(self, history: History) -> tuple[list[Season], Tensor]:
        """Each is estimated on what the shorter one leaves. Also returns what the last leaves."""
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

    def marginals(
        self, history: History, noise: Tensor, t: Tensor, signal: Tensor, *, guard: bool
    ) -> Marginals:
        """Its quantiles follow from the history alone, with no diffusion step."""
        quantiles = self.condition(history).quantiles
        assert quantiles is not None
        quantiles = quantiles.maximum(history.floor[..., None]) if guard else quantiles
        return Marginals(quantiles[..., MEDIAN], quantiles - quantiles[..., MEDIAN, None])

    def _step_cost(self, context: int) -> float:
        return _STEP_OVERHEAD + context + _STEP_PER_LEAD * self.config.data.horizon

    def usual_length(self, one_pass: int, least: int, context: int) -> tuple[int, int]:
        """A few passes. More would learn a small table by heart."""
        if not self.tuned:
            return super().usual_length(one_pass, least, context)
        cost = self._step_cost(self.training_context(context))
        steps = min(_PASSES * one_pass, _MOST_STEPS) * min(1, _USUAL_STEP / cost)
        return math.ceil(max(steps, _LEAST_STEPS) / _EPOCHS), _EPOCHS

    @property
    def reach(self) -> int:
        horizon = self.config.data.horizon
        return horizon if self.covariates else max(self.knot_leads[-1], horizon * self.tuned)

    @property
    def least_history(self) -> int:
        return 3

    def floats_per_row(self, samples: int) -> int:
        config = self.config
        return 40 * config.context + config.data.horizon * config.model.width * (6 + 2 * samples)
