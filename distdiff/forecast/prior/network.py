"""The shipped prior's network. It reads every scale, and predicts each series' own spectrum."""

from operator import itemgetter

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config import Config
from distdiff.data.batch import Batch, History
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.samplers import Level
from distdiff.forecast.effects.filters import steps_per_day
from distdiff.forecast.effects.regression import count_regressors, has_regressors, regress
from distdiff.forecast.prior import levels, phases, scales, spectrum
from distdiff.forecast.prior.base import SEASONS, Pretrained, by_lead
from distdiff.forecast.prior.recipe import FEW_CYCLES, PretrainedRecipe
from distdiff.forecast.prior.seasons import DETAILS, CloseEstimator, Season
from distdiff.methods.base import DENOISING, QUANTILES, Draw, Stage, clean_future
from distdiff.methods.recipe import Extent
from distdiff.networks.covariates import MOST_WINDOW
from distdiff.networks.layers import asinh, mlp
from distdiff.networks.quantiles import MEDIAN, deviation_of
from distdiff.networks.scale_free import proper_loss
from distdiff.runtime.hardware import full_precision
from distdiff.settings import Settings

_LEAST_CONTEXT, _CYCLES, _LONG_CONTEXT = 384, 12, 2200  # the last is six years of days
_TUNING_CONTEXT = 760  # steps cost time, and the weights serve any context
_REGRESSORS_PER_STEP = 4  # so many take as long as the rest of the network, per step of context
_RECALLED, _NEAR_SLOPES = 2, 3
_PER_SEASON = 3 + DETAILS - _RECALLED
_FORECASTS = 1 + levels.SHIFTS + scales.FORECASTS + SEASONS * _RECALLED
_NUDGES = SEASONS * 3 + _NEAR_SLOPES
_NUDGE_GAIN = 1 / 8  # keeps a step of training from moving a forecast by much of its spread


def context_for(seasons: tuple[float, ...]) -> int:
    """Twelve of the longest season, or as few as three where steps are many."""
    period = max(seasons, default=0)
    return round(max(_LEAST_CONTEXT, min(_CYCLES * period, _LONG_CONTEXT), FEW_CYCLES * period))


class PriorRecipe(PretrainedRecipe):
    knot_leads = (1, 2, 4, 8, 16, 32, 64, 128, 256, 720)
    estimates_effects = adapts_paths = True
    longest_season = 2016  # a week of five minutes

    def sizes(self, extent: Extent) -> Settings:
        data = self.config.data
        context, holidays = context_for(extent.seasons), self.config.reading.holidays
        if holidays and (day := steps_per_day(extent.seasons)) > 1:
            context = max(context, round(FEW_CYCLES * 365.25 * day))  # each comes once a year
        context = min(context, data.longest_context)
        if data.context:  # it limits the network, but not the regression on holidays
            context = max(data.context, context) if holidays else data.context
        own = data.own_cycles is not False
        return {"data.context": context, "data.seasons": extent.seasons, "data.own_cycles": own}

    def context_within(self, longest: int) -> int:
        """Leave out the padding before the longest series, which changes no forecast."""
        least = MOST_WINDOW if self.config.reading.has_covariates else 2
        return min(self.config.context, max(longest, least))

    def floats_per_row(self, samples: int) -> int:
        paths = 6 * samples * self.config.data.horizon
        return super().floats_per_row(0) + 8 * self._regressors * self.config.context + paths

    @property
    def _regressors(self) -> int:
        """About how many a step has. Without a fit, a category's levels are not known here."""
        reading = self.config.reading
        numbers = self.covariates or len(reading.covariates)
        return count_regressors(numbers + bool(reading.holidays) + bool(reading.related))

    def training_context(self, context: int) -> int:
        period = max(self.config.data.seasons or (), default=0)
        return min(context, round(max(_TUNING_CONTEXT, FEW_CYCLES * period)))

    def _step_cost(self, context: int) -> float:
        return super()._step_cost(context) + context * (self._regressors - 3) / _REGRESSORS_PER_STEP


class Prior(Pretrained):
    recipe_type = PriorRecipe

    def __init__(self, config: Config) -> None:
        width, hidden, count = config.model.width, config.model.feedforward, len(scales.SIZES)
        features = levels.FEATURES + scales.FEATURES + count * (width // 4)
        per_lead = SEASONS * (_PER_SEASON + _RECALLED)
        super().__init__(config, CloseEstimator, features, per_lead)
        self.read_scale = nn.Sequential(mlp(scales.PER_SCALE, width, width), nn.GELU())
        self.scale_summary = nn.Linear(width, width // 4)
        self.scale_knots = nn.Linear(3 * width, width)
        self._add_heads(width, 2 + _FORECASTS + _NUDGES)
        self.spectrum = spectrum.Spectrum(hidden + count * scales.PER_SCALE, 2 * width)

    def conditioned(self, history: History) -> Condition:
        if "periods" in history.extras and self.config.data.seasons is None:
            return self._by_period(history, history.extras["periods"])
        return phases.at_rest(self._with_effects(history), history)

    def _with_effects(self, history: History) -> Condition:
        """Forecast what the covariates and a series' own cycles leave, and add them again."""
        if not has_regressors(history):
            return super().conditioned(history)
        with full_precision(history.context):
            effect = regress(history)
        rest = history._replace(context=effect.remove(history.context))
        if "holidays" in history.extras:  # only the regression needs more
            steps = self.config.asked.get("data.context") or context_for(history.seasons)
            rest = rest.last(max(steps, self.covariates.window if self.covariates else 0))
        found = super().conditioned(rest)
        assert found.quantiles is not None
        quantiles = effect.restore(found.quantiles)
        median, deviation = quantiles[..., MEDIAN, None], deviation_of(quantiles.detach())
        wider = (1 + (effect.doubt / deviation.clamp(min=1e-6)).square()).sqrt()
        quantiles = torch.addcmul(median, quantiles - median, wider[..., None])
        scale = found.scale * effect.factor[:, -history.horizon :] * wider
        return found._replace(location=median[..., 0].detach(), scale=scale, quantiles=quantiles)

    def _by_period(self, history: History, periods: Tensor) -> Condition:
        """Rows of one season at a time."""
        parts, places = [], []
        for period in periods.unique().tolist():
            places.append(rows := (periods == period).nonzero()[:, 0])
            own = history.map(itemgetter(rows))
            seasons = (period,) if period else ()
            own = own._replace(seasons=seasons).last(context_for(seasons))
            found = phases.at_rest(self._with_effects(own), own)
            parts.append(found._replace(scale=found.scale.expand_as(found.location)))
        order = torch.cat(places).argsort()
        return Condition(*(torch.cat(one)[order] for one in zip(*parts, strict=True)))

    def _knots(self, x: Tensor, each: Tensor) -> Tensor:
        """A knot also sees the scale of its lead, and the two below that."""
        steps = torch.arange(len(self.knot_leads), device=x.device)[:, None]
        near = (steps - torch.arange(3, device=x.device)).clamp(0, each.shape[1] - 1)
        own = each.index_select(1, near.flatten()).view(len(x), len(near), -1)
        return self.knots(x) + self.scale_knots(own).flatten(1)

    def _read(self, history: History) -> Condition:
        history = phases.without_slumps(history)
        seasons, adjusted = self._seasons(history)
        raw = history._replace(context=history.context.detach())
        level = levels.read_level(adjusted, raw)
        coarse = scales.read_scales(adjusted, level, raw)
        each = self.read_scale(coarse.each)
        features = [level.features, coarse.features, self.scale_summary(each).flatten(1)]
        features += [season.summary for season in seasons]
        x = self._encode(features, history.embedding)

        cyclic, recalled = _seasonal_inputs(seasons, level, history)
        per_lead = asinh(torch.cat([cyclic.flatten(2), recalled / 2], 2))
        tokens = self._decode(self._knots(x, each), per_lead, history)
        lean, log_spread, weights, nudges = self.head(tokens).split([1, 1, _FORECASTS, _NUDGES], 2)

        # The median is a mixture of simple forecasts, nudged by the seasons and the latest slopes.
        leads = by_lead(history.horizon, history.seasons, x.device)[0]
        flat = F.pad(level.shifts, (1, 0))[:, None].expand(-1, len(leads), -1)
        move = (weights.softmax(2) * torch.cat([flat, coarse.forecasts, recalled], 2)).sum(2)
        slopes = torch.cat([level.slopes[:, :2], coarse.slopes[:, 1:2]], 1)
        pushes = torch.cat([cyclic[..., :3].flatten(2), slopes[:, None] * leads.sqrt()[:, None]], 2)
        # The spread starts by growing with the lead's fourth root, between white noise and a walk.
        spread = log_spread[..., 0] / 2 + leads.log() / 4
        spread = (spread + phases.seasonal_volatility(adjusted, raw)).clamp(-6, 9).exp()
        move = move + _NUDGE_GAIN * ((nudges * pushes).sum(2) + 2 * lean[..., 0] * spread.detach())
        centre, offsets = level.anchor + level.step * move, self.quantile_head(tokens)
        quantiles = self._quantiles(centre, level.step * spread, offsets, seasons, history)

        known = torch.cat([F.layer_norm(x.detach(), x.shape[1:]), coarse.each.flatten(1)], 1)
        size = deviation_of(quantiles.detach()).square().mean(1, keepdim=True).sqrt()
        location, size = quantiles[..., MEDIAN].detach(), size + 1e-3 * level.step
        return Condition(location, size, self.spectrum(known, len(leads)), quantiles)

    def denoise(self, noisy: Tensor, level: Level[Tensor], condition: Condition) -> Tensor:
        with full_precision(noisy):
            return spectrum.denoise(noisy, level, condition.features)

    def losses(
        self, batch: Batch, condition: Condition, draw: Draw, stage: Stage
    ) -> dict[str, Tensor]:
        assert condition.quantiles is not None
        with full_precision(batch.target):
            clean = clean_future(batch.target, condition)
            noisy = self.process.noise(clean, draw.noise, draw.level, condition)
            loss = spectrum.likelihood_loss(clean, noisy, draw.level, condition.features)
        whole = ~batch.target.isnan().any(1)  # a filled gap would pass for a smooth path
        quantiles = proper_loss(condition.quantiles, batch, self.config.training.lead_decay)
        return {DENOISING: loss * whole, QUANTILES: quantiles}


def _seasonal_inputs(
    seasons: list[Season], level: levels.Trend, history: History
) -> tuple[Tensor, Tensor]:
    """[rows, horizon, seasons, _PER_SEASON] what each season says of a lead, and [rows, horizon,
    seasons · _RECALLED] the values of earlier cycles there, as moves from the anchor."""
    said, recalled = [], []
    for index, season in enumerate(seasons):
        values, details = season.details.split([_RECALLED, DETAILS - _RECALLED], 2)
        signed = torch.stack([season.profile, season.surprise], 2)
        said.append(torch.cat([signed, details, season.deviation[..., None]], 2))
        known, values = ~values.isnan() & (index < len(history.seasons)), values.nan_to_num()
        for later in seasons[index:]:
            factor, shift = (part[:, -history.horizon :, None] for part in later[:2])
            values = values + ((values - history.zero[..., None]) * (1 - factor) - shift) / factor
        recalled.append((values - level.anchor[..., None]) * known)
    step = level.step[..., None]
    return torch.stack(said, 2) / step[..., None], torch.cat(recalled, 2) / step
