"""The network that models tuned from `synthetic-1` hold. No other code uses it.

It puts free weights on simple forecasts, and makes its paths from five smoothers.
"""

import torch
from torch import Tensor, nn

from distdiff.config import Config
from distdiff.data.batch import Batch, History
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.losses import paper_loss
from distdiff.diffusion.samplers import Level
from distdiff.forecast.prior.base import SEASONS, Pretrained, by_lead
from distdiff.forecast.prior.levels import FEATURES, MOVES, read_level
from distdiff.forecast.prior.recipe import FEW_CYCLES, PretrainedRecipe
from distdiff.forecast.prior.seasons import SeasonEstimator
from distdiff.methods.base import DENOISING, QUANTILES, Draw, Stage, clean_future
from distdiff.methods.recipe import CONTEXT, LEAST_CONTEXT, LONG_CONTEXT, Extent
from distdiff.networks.constants import constant, numbers
from distdiff.networks.layers import asinh, mlp, sinusoids
from distdiff.networks.quantiles import HIGH, LOW, MEDIAN
from distdiff.networks.scale_free import scale_free_loss
from distdiff.settings import Settings

_CYCLES, _LONGEST_CONTEXT = 6, 3072  # in a context, and its steps
_SMOOTHERS = (0.0, 0.5, 0.8, 0.93, 0.99)  # decays of the noisy future's moving averages
_PER_SEASON = 3
# Damping keeps a step of training from moving a forecast by more than a part of its spread.
_DRIFT_GAIN, _GATE_GAIN = 1 / 4, 1 / 8
_WIDTH_OF_80 = 2.56  # of a normal law's 80% interval, in deviations


@constant
def _smoothers(horizon: int, device: torch.device) -> Tensor:
    """[horizon, horizon · smoothers] moving averages."""
    leads = torch.arange(horizon, device=device)
    kernels = numbers(_SMOOTHERS, device) ** (leads[:, None] - leads).abs()[..., None]
    return (kernels / kernels.sum(0)).flatten(1)


class FirstRecipe(PretrainedRecipe):
    knot_leads = (1, 2, 3, 5, 8, 13, 24, 48, 96, 192)

    def sizes(self, extent: Extent) -> Settings:
        """Six of the longest season, or three where steps are many or covariates make them dear."""
        period, data = max(extent.seasons, default=0), self.config.data
        context = max(CONTEXT, FEW_CYCLES * period)
        if self.config.reading.has_covariates:  # then even padding costs time
            context = min(context, max(int(extent.lengths.max()), LEAST_CONTEXT))
        else:
            context = max(context, min(_CYCLES * period, LONG_CONTEXT))
        longest = self.config.asked.get("data.longest_context", _LONGEST_CONTEXT)
        context = data.context or min(round(context), data.longest_context, longest)
        return {"data.context": context, "data.seasons": extent.seasons}

    def context_within(self, longest: int) -> int:
        """Leave out the padding before the longest series, which changes no forecast."""
        return (
            self.config.context
            if self.config.reading.has_covariates
            else min(self.config.context, max(longest, 2))
        )


class FirstPretrained(Pretrained):
    recipe_type = FirstRecipe

    def __init__(self, config: Config) -> None:
        super().__init__(config, SeasonEstimator, FEATURES, SEASONS * _PER_SEASON)
        width, narrow = config.model.width, config.model.width // 2
        self._add_heads(width, 2 + MOVES + 2 * SEASONS)
        self.time = mlp(narrow, narrow, narrow)
        self.embed_token = nn.Linear(width, narrow)
        self.embed_noisy = nn.Linear(len(_SMOOTHERS), narrow)
        self.mixer = mlp(narrow, narrow, 1 + len(_SMOOTHERS))
        for parameter in self.mixer[-1].parameters():
            nn.init.zeros_(parameter)

    def _read(self, history: History) -> Condition:
        seasons, adjusted = self._seasons(history)
        level = read_level(adjusted, history._replace(context=history.context.detach()))
        features = [level.features, *(season.summary for season in seasons)]
        x = self._encode(features, history.embedding)
        parts = [part for one in seasons for part in (one.profile, one.surprise, one.deviation)]
        cyclic = torch.stack(parts, 2) / level.step[..., None]
        tokens = self._decode(self.knots(x), asinh(cyclic), history)

        leads = by_lead(history.horizon, history.seasons, x.device)[0]
        drift, log_spread, gates = self.head(tokens).split([1, 1, MOVES + 2 * SEASONS], dim=2)
        signed = cyclic.unflatten(2, (SEASONS, _PER_SEASON))[..., :2].flatten(2)
        moves = torch.cat([level.moves(leads), signed], dim=2)
        move = _DRIFT_GAIN * drift[..., 0] * leads.sqrt() + _GATE_GAIN * (gates * moves).sum(2)
        # The spread starts by growing with the lead's fourth root, between white noise and a walk.
        scale = level.step * (log_spread[..., 0] / 2 + leads.log() / 4).clamp(-6, 9).exp()
        centre, offsets = level.anchor + level.step * move, self.quantile_head(tokens)
        quantiles = self._quantiles(centre, scale, offsets, seasons, history)
        deviation = (quantiles[..., HIGH] - quantiles[..., LOW]).detach() / _WIDTH_OF_80
        location, deviation = quantiles[..., MEDIAN].detach(), deviation + 1e-3 * level.step
        return Condition(location, deviation, self.embed_token(tokens.detach()), quantiles)

    def denoise(self, noisy: Tensor, level: Level[Tensor], condition: Condition) -> Tensor:
        """Each lead weighs moving averages of the noisy future. At pure noise it gives zero."""
        views = (noisy @ _smoothers(noisy.shape[2], noisy.device)).unflatten(
            2, (noisy.shape[2], -1)
        )
        time = self.time(sinusoids(level.t.flatten(), self.embed_token.out_features))
        x = (condition.features + time[:, None])[:, None] + self.embed_noisy(views)
        free, gates = self.mixer(x).float().split([1, len(_SMOOTHERS)], dim=3)
        estimate = noisy + free[..., 0] + (gates * views).sum(3)
        return level.alpha * estimate

    def losses(
        self, batch: Batch, condition: Condition, draw: Draw, stage: Stage
    ) -> dict[str, Tensor]:
        assert condition.quantiles is not None
        clean, training = clean_future(batch.target, condition), self.config.training
        noisy = self.process.noise(clean, draw.noise, draw.level, condition)
        estimate = self.denoise(noisy, draw.level, condition)[:, 0]
        wanted = clean[:, 0].masked_fill(batch.target.isnan(), torch.nan)
        return {
            DENOISING: paper_loss(estimate, wanted, training.fourier),
            QUANTILES: scale_free_loss(condition.quantiles, batch, training.lead_decay),
        }
