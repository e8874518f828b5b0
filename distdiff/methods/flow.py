"""A sampled forecaster in two parts: a location and a scale, and flow matching on what they leave.

The first part is the default's patch network, blended with a ridge regression, or near a random
walk the last value. Its errors, in units of its own scale, are nearly Gaussian. So the second is
the exact velocity for a learnt spectrum, and a small network only corrects that.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import permutations
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from distdiff.config import Config
from distdiff.data.batch import Batch, History
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.losses import observed_mean, row_losses
from distdiff.diffusion.samplers import Level
from distdiff.methods.base import DENOISING, QUANTILES, Draw, Stage, clean_future
from distdiff.methods.paper import PaperMethod, PaperRecipe
from distdiff.methods.simple import Ridge
from distdiff.networks.constants import constant
from distdiff.networks.layers import LayerNorm, mlp, start_at_zero
from distdiff.networks.mixing import Neighbours, SeriesMap
from distdiff.networks.quantiles import Marginals, deviation_of, pinball_loss
from distdiff.networks.revin import fill_forward
from distdiff.runtime.hardware import full_precision
from distdiff.runtime.ranks import Ranks

if TYPE_CHECKING:
    from distdiff.data.dataset import Dataset
    from distdiff.data.windows import Windows

_LIMIT, _WAVES = 12.0, 8  # the first in units of the scale
_JUDGED_ROWS, _MIXED_VALUES = 10_000, 20_000_000


class Features(NamedTuple):
    departure: Tensor  # [rows, horizon] of the network's own forecast from the location
    blend: Tensor  # [rows, horizon] the same of its blend with the ridge, which trains their shares
    offsets: Tensor  # [rows, horizon, levels] of the quantiles from the location
    deviation: Tensor  # [rows, 1] RevIN's
    summary: Tensor  # [rows, hidden] of the context
    spectrum: Tensor  # [rows, 1, horizon] the errors' variance at each frequency


@constant
def _cosines(steps: int, device: torch.device) -> Tensor:
    """[frequency, step] the orthonormal discrete cosine transform."""
    at = torch.arange(steps, device=device)
    waves = (math.pi / steps * at[:, None] * (at + 0.5)).cos()
    return waves / waves.norm(dim=1, keepdim=True)


def _trust(windows: Windows, judge: Callable[[Windows, Batch], tuple[Tensor, Tensor]]) -> float:
    """1 if a correction that is fitted on one half of the windows helps on the other half.

    `judge` gives the correction and the error that it is to correct. Trust falls to 0 as the two
    cease to go together.
    """
    sums = torch.zeros(2, device=windows.device)
    for fitted, judged in permutations(filter(len, windows.halves()), 2):
        correction, error = judge(fitted, judged.gather(judged.evenly_spaced(_JUDGED_ROWS)))
        sums += torch.stack([correction * error, correction.square() + 0 * error]).nansum((1, 2))
    return float((2 * sums[0] / sums[1]).nan_to_num(1).clamp(0, 1))


class FlowRecipe(PaperRecipe):
    requires = {
        "diffusion.process": "flow",
        "diffusion.prediction": "velocity",
        "model.quantile_head": True,
    }

    def decays(self, name: str, weight: Tensor) -> bool:
        return super().decays(name, weight) and not name.startswith(("spectrum", "ridge"))


class FlowMethod(PaperMethod):
    """The `model.*` sizes are the first part's, and `hidden` and `layers` the second's."""

    recipe_type = FlowRecipe
    ridge: Tensor
    trust: Tensor

    def __init__(
        self,
        config: Config,
        series: int,
        season: int,
        hidden: int = 128,
        layers: int = 2,
    ) -> None:
        super().__init__(config, series, season)
        horizon = self.horizon
        self.register_buffer("ridge", torch.zeros(horizon, Ridge.context_within(self.context)))
        self.register_buffer("trust", torch.ones(()))
        self.spectrum = nn.Embedding(series + 1, horizon)
        self.ridge_share = nn.Embedding(series + 1, 1)
        self.summarise = nn.Linear(config.model.width, hidden)
        self.embed_state, self.embed_level = nn.Linear(horizon, hidden), nn.Linear(_WAVES, hidden)
        self.blocks = nn.ModuleList(
            nn.Sequential(LayerNorm(hidden), mlp(hidden, hidden, hidden)) for _ in range(layers)
        )
        self.correct = nn.Linear(hidden, 2 * horizon)
        self.neighbours = Neighbours(series, self.context, horizon) if self.mixes_series else None
        self.mix = SeriesMap(series) if self.mixes_series else None
        start_at_zero(self.correct, self.spectrum, self.ridge_share)

    def start_from_data(self, dataset: Dataset) -> None:
        super().start_from_data(dataset)
        windows = dataset.train.with_context(self.context)
        alone = Ranks.alone(windows.device)

        def over_last_value(fitted: Windows, batch: Batch) -> tuple[Tensor, Tensor]:
            last = fill_forward(batch.context)[:, -1:]
            return Ridge.fit(fitted, alone).centre(batch.context) - last, batch.target - last

        self.ridge.copy_((ridge := Ridge.fit(windows, alone)).weight)
        self.trust.fill_(_trust(windows.by_rows(), over_last_value))
        if (neighbours := self.neighbours) is None or self.mix is None:
            return

        def errors(batch: Batch) -> Tensor:
            return batch.target - self._trusted(ridge.centre(batch.context), batch.context)

        def fitted_to(some: Windows) -> Neighbours:
            batch = some.gather(some.evenly_spaced(_MIXED_VALUES // (self.context + self.horizon)))
            return neighbours.fit(batch.context, errors(batch))

        trust = _trust(windows, lambda some, batch: (fitted_to(some)(batch.context), errors(batch)))
        fitted_to(windows).weight.mul_(trust)
        self.mix.start_from(errors(windows.gather(windows.evenly_spaced(_JUDGED_ROWS))))

    def _trusted(self, forecast: Tensor, context: Tensor) -> Tensor:
        return fill_forward(context)[:, -1:].lerp(forecast, self.trust)

    def condition(self, history: History) -> Condition:
        revin, rows = super().condition(history), len(history.context)
        nothing = history.context.new_zeros(rows, 1, 1)
        level = Level(nothing.long(), nothing, nothing + 1, shared=True)
        estimate, tokens = self._transform(nothing.expand(-1, -1, self.horizon), level, revin)
        own = revin.restore(estimate)[:, 0]
        with full_precision(own):
            # The two are fitted apart, so that they err in different ways.
            share = (4 * self.ridge_share(history.identity) - 1).sigmoid()
            ridge = Ridge(self.ridge).centre(history.context)
            location = own.lerp(ridge, share.detach())
            blend = own.detach().lerp(ridge.detach(), share)
            location = self._trusted(location, history.context)
            offsets = self._offsets(tokens.float()) * revin.scale[..., None]
            departures = own - location, blend - location.detach()
            if self.neighbours is not None:
                location = location + self.neighbours(history.context)
        scale = deviation_of(offsets).detach()
        summary = self.summarise(tokens.detach().mean(1))
        frequencies = torch.arange(1, self.horizon + 1, device=own.device)
        usual = 1 / frequencies / (1 / frequencies).mean()  # pink noise of variance 1
        spectrum = usual * (4 * self.spectrum(history.identity)).exp()  # 4 lets it learn faster
        features = Features(*departures, offsets, revin.scale, summary, spectrum[:, None])
        return Condition(location, scale, features)

    def denoise(self, noisy: Tensor, level: Level[Tensor], condition: Condition) -> Tensor:
        spectrum, basis = condition.features.spectrum, _cosines(self.horizon, noisy.device)
        variance = level.alpha.square() * spectrum + level.sigma.square()
        with full_precision(noisy):
            white = noisy @ basis.T * variance.rsqrt()
        waves = (math.pi * level.sigma * torch.arange(_WAVES, device=noisy.device)).cos()
        others = 0 if self.mix is None else self.mix(white)
        h = self.embed_state(white + others) + self.embed_level(waves)
        h = h + condition.features.summary[:, None]
        for block in self.blocks:
            h = h + block(h)
        shift, gain = self.correct(h).float().chunk(2, -1)
        # The velocity is ε - y_0. The correction is in units of the Gaussian answer's uncertainty.
        gaussian = (level.sigma - level.alpha * spectrum) * white
        correction = spectrum.sqrt() * (shift + gain * (white + others))
        with full_precision(noisy):
            return ((gaussian + correction) * variance.rsqrt()) @ basis

    def losses(
        self, batch: Batch, condition: Condition, draw: Draw, stage: Stage
    ) -> dict[str, Tensor]:
        features, target, training = condition.features, batch.target, self.config.training
        clean = clean_future(target, condition).clamp(-_LIMIT, _LIMIT)
        noisy = self.process.noise(clean, draw.noise, draw.level, condition)
        miss = self.denoise(noisy, draw.level, condition) - (draw.noise - clean)
        own, deviation = condition.location + features.departure, features.deviation
        error = (target - condition.location.detach()) / deviation
        return {
            DENOISING: observed_mean(miss[:, 0].square(), target),
            "point": row_losses(own, target, training),
            "blend": row_losses(condition.location.detach() + features.blend, target, training),
            QUANTILES: pinball_loss(features.offsets / deviation[..., None], error)
            * deviation[:, 0],
        }

    def marginals(self, condition: Condition, noise: Tensor, level: Level[Tensor]) -> Marginals:
        return Marginals(condition.location, condition.features.offsets)


class MixingFlowMethod(FlowMethod):
    """Other series move its location, and its samples of all series are one future."""

    mixes_series = True
