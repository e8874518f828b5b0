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

from distdiff.config import Config
from distdiff.data.batch import Batch, History
from distdiff.diffusion.forward import Noising
from distdiff.diffusion.loss import denoising_loss
from distdiff.models.constants import constant, numbers
from distdiff.models.denoiser import (
    CONTEXT,
    LEAST_CONTEXT,
    LONG_CONTEXT,
    Condition,
    Denoiser,
    Extent,
)
from distdiff.models.layers import asinh, full_precision, mlp, sinusoids
from distdiff.models.prior.levels import FEATURES, MOVES, read_level
from distdiff.models.prior.seasons import Season, SeasonEstimator
from distdiff.models.quantiles import HIGH, LOW, MEDIAN, Marginals, QuantileHead
from distdiff.models.scale_free import scale_free_loss
from distdiff.settings import Settings

REACH = 192  # the longest horizon that it is trained for
SEASONS = 2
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
_TUNING_STEPS, _TUNING_EPOCHS = 100, (2, 6)  # it needs about one pass
_CYCLES, _FEW_CYCLES = (
    6,
    3.15,
)  # in a context; the second is three, with room for a leap year or gap
_KNOTS = (1, 2, 3, 5, 8, 13, 24, 48, 96, REACH)  # leads between which tokens are interpolated
_SMOOTHERS = (0.0, 0.5, 0.8, 0.93, 0.99)  # decays of the noisy future's moving averages
_PER_SEASON = 3
# Damping keeps a step of training from moving a forecast by more than a part of its spread.
_DRIFT_GAIN, _GATE_GAIN = 1 / 4, 1 / 8
_WIDTH_OF_80 = 2.56  # of a normal law's 80% interval, in deviations


@constant
def _by_lead(horizon: int, seasons: tuple[float, ...], device: torch.device) -> tuple[Tensor, ...]:
    """The leads; [horizon, knots] weights that interpolate in their logarithm; and their clocks."""
    leads, knots = torch.arange(1.0, horizon + 1, device=device), numbers(_KNOTS, device).log()
    passed = ((leads.log()[:, None] - knots[:-1]) / knots.diff()).clamp(0, 1)
    turns = [leads / period for period in seasons] + [0 * leads] * (SEASONS - len(seasons))
    waves = ((2 * math.pi * turn).cos() / turn.ceil().clamp(1) for turn in turns)
    clocks = torch.stack([leads.log() / 3, *waves], 1).asinh()
    return leads, F.pad(passed, (1, 0), value=1.0) - F.pad(passed, (0, 1)), clocks


@constant
def _smoothers(horizon: int, device: torch.device) -> Tensor:
    """[horizon, horizon · smoothers] moving averages."""
    leads = torch.arange(horizon, device=device)
    kernels = numbers(_SMOOTHERS, device) ** (leads[:, None] - leads).abs()[..., None]
    return (kernels / kernels.sum(0)).flatten(1)


class PriorDenoiser(Denoiser):
    any_shape, draws_globally = True, False

    def __init__(self, config: Config) -> None:
        super().__init__()
        model = config.model
        width, hidden, narrow = model.width, model.feedforward, model.width // 2
        self.covariate_width, self.tuned = hidden, model.prior != "none"
        if self.tuned:  # its rate is gentle already, but the covariates' weights have all to learn
            self.update_rate, self.covariate_rate = 1.0, 4.0
        self.seasons = nn.ModuleList(SeasonEstimator(width) for _ in range(SEASONS))
        self.embed = nn.Linear(FEATURES + SEASONS * width, hidden)
        self.encoder = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(hidden), mlp(hidden, hidden, hidden, model.dropout))
            for _ in range(model.encoder_layers)
        )
        self.knots = nn.Sequential(nn.LayerNorm(hidden), nn.Linear(hidden, len(_KNOTS) * width))
        self.embed_lead = nn.Linear(SEASONS * (_PER_SEASON + 1) + 1, width)
        self.decoder = nn.ModuleList(mlp(width, width, width) for _ in range(model.decoder_layers))
        self.head = nn.Linear(width, 2 + MOVES + 2 * SEASONS)
        self.quantile_head = QuantileHead(width, 1)

        self.time = mlp(narrow, narrow, narrow)
        self.embed_token = nn.Linear(width, narrow)
        self.embed_noisy = nn.Linear(len(_SMOOTHERS), narrow)
        self.denoise = mlp(narrow, narrow, 1 + len(_SMOOTHERS))
        for last in (self.head, self.quantile_head.out, self.denoise[-1]):
            for parameter in last.parameters():
                nn.init.zeros_(parameter)

    @classmethod
    def sizes(cls, config: Config, extent: Extent) -> Settings:
        """Six of the longest season, or three where steps are many or covariates make them dear."""
        period, data = max(extent.seasons, default=0), config.data
        context = max(CONTEXT, _FEW_CYCLES * period)
        if config.reading.has_covariates:  # then even padding costs time
            context = min(context, max(int(extent.lengths.max()), LEAST_CONTEXT))
        else:
            context = max(context, min(_CYCLES * period, LONG_CONTEXT))
        context = data.context or min(round(context), data.longest_context)
        return {"data.context": context, "data.seasons": extent.seasons}

    @classmethod
    def context_within(cls, config: Config, longest: int) -> int:
        """Its forecast is the same without the padding before the longest series."""
        return (
            config.context
            if config.reading.has_covariates
            else min(config.context, max(longest, 2))
        )

    def usual_length(self, one_pass: int, least: int) -> tuple[int, int]:
        if not self.tuned:
            return super().usual_length(one_pass, least)
        epochs = min(max(one_pass // _TUNING_STEPS, _TUNING_EPOCHS[0]), _TUNING_EPOCHS[1])
        return _TUNING_STEPS, epochs + 2 * (self.covariates is not None)  # they start from nothing

    @property
    def reach(self) -> int:
        horizon = self.config.data.horizon
        return horizon if self.covariates else max(REACH, horizon * self.tuned)

    @property
    def least_history(self) -> int:
        return 3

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

        leads, between, clocks = _by_lead(history.horizon, history.seasons, x.device)
        parts = [part for one in seasons for part in (one.profile, one.surprise, one.deviation)]
        cyclic = torch.stack(parts, 2) / level.step[..., None]
        tokens = between @ self.knots(x).view(rows, len(_KNOTS), -1)  # [rows, horizon, width]
        tokens = tokens + self.embed_lead(
            torch.cat([asinh(cyclic), clocks.expand(rows, -1, -1)], 2)
        )
        for block in self.decoder:
            tokens = tokens + block(tokens)

        drift, log_spread, gates = self.head(tokens).split([1, 1, MOVES + 2 * SEASONS], dim=2)
        signed = cyclic.unflatten(2, (SEASONS, _PER_SEASON))[..., :2].flatten(2)
        moves = torch.cat([level.moves(leads), signed], dim=2)
        move = _DRIFT_GAIN * drift[..., 0] * leads.sqrt() + _GATE_GAIN * (gates * moves).sum(2)
        centre = level.anchor + level.step * move
        # The spread starts by growing with the lead's fourth root, between white noise and a walk.
        scale = level.step * (log_spread[..., 0] / 2 + leads.log() / 4).clamp(-6, 9).exp()
        for season in reversed(seasons):
            centre = season.restore(centre, history.zero)
            scale = scale * season.factor[:, -history.horizon :]
        offsets = self.quantile_head(tokens)
        offsets = offsets - offsets[..., MEDIAN, None]
        quantiles = torch.addcmul(centre[..., None], offsets, scale[..., None])
        deviation = (quantiles[..., HIGH] - quantiles[..., LOW]).detach() / _WIDTH_OF_80
        deviation = deviation + 1e-3 * level.step
        return Condition(
            self.embed_token(tokens.detach()), None, centre.detach(), deviation, quantiles
        )

    def estimate(
        self, noisy: Tensor, t: Tensor, signal: Tensor, condition: Condition
    ) -> tuple[Tensor, Tensor | None]:
        """Each lead weighs moving averages of the noisy future. At pure noise it gives zero."""
        views = (noisy @ _smoothers(noisy.shape[2], noisy.device)).unflatten(
            2, (noisy.shape[2], -1)
        )
        time = self.time(sinusoids(t, self.embed_token.out_features))
        x = (condition.tokens + time[:, None])[:, None] + self.embed_noisy(views)
        free, gates = self.denoise(x).float().split([1, len(_SMOOTHERS)], dim=3)
        estimate = noisy + free[..., 0] + (gates * views).sum(3)
        return signal[:, None, None] * estimate, None

    def loss(self, batch: Batch, noising: Noising) -> tuple[Tensor, Tensor]:
        condition, training = self.condition(batch.history), self.config.training
        assert condition.quantiles is not None
        clean = condition.normalise(batch.target)
        noisy = noising.apply(clean)[:, None]
        estimate = self.estimate(noisy, noising.t, noising.signal, condition)[0][:, 0]
        return (
            denoising_loss(
                estimate, clean.masked_fill(batch.target.isnan(), torch.nan), training.fourier
            ),
            scale_free_loss(condition.quantiles, batch, training.lead_decay),
        )

    def marginals(
        self, history: History, noise: Tensor, t: Tensor, signal: Tensor, *, guard: bool
    ) -> Marginals:
        """Its quantiles follow from the history alone, with no diffusion step."""
        quantiles = self.condition(history).quantiles
        assert quantiles is not None
        quantiles = quantiles.maximum(history.floor[..., None]) if guard else quantiles
        return Marginals(quantiles[..., MEDIAN], quantiles - quantiles[..., MEDIAN, None])

    def floats_per_row(self, samples: int) -> int:
        config = self.config
        return 40 * config.context + config.data.horizon * config.model.width * (6 + 2 * samples)
